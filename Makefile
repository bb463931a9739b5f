PYTHON ?= python3
BIN := .venv/bin
MAKEFLAGS += --jobs=3

# uv compiles nothing ahead, so Python must be allowed to keep its bytecode.
unexport PYTHONDONTWRITEBYTECODE

# uv installs in a fraction of pip's time, but does not read pip's settings, such as a mirror.
install = $(BIN)/uv pip install --quiet --python $(BIN)/python --editable $(1) \
	|| $(BIN)/pip install --quiet --editable $(1)

# One thread each, or the workers' linear algebra fights over the cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal --durations 10

# These run real processes on the real clock, and wait half the time. The other tests use the gaps.
REAL_TIME := \
	tests/cli/test_demo.py \
	tests/cli/test_tutorial.py \
	tests/agent/drivers/test_gateway.py \
	tests/provisioning/test_compose.py \
	tests/service/cycle/test_meter_intake.py \
	tests/service/doctor \
	tests/service/fleet/test_dask.py \
	tests/service/fleet/test_failover.py \
	tests/service/fleet/test_sharing.py \
	tests/service/test_kills.py \
	tests/service/test_processes.py \
	tests/service/test_real_faults.py \
	tests/simulators/devices/test_hardware_in_the_loop.py \
	tests/simulators/test_pytest_plugin.py \
	tests/simulators/test_real_feeder.py \
	tests/web/test_browser.py \
	tests/web/test_controls.py

.PHONY: demo test test-real-time test-others lint

demo: .venv/installed-base
	$(BIN)/gridprobe demo $(ARGS)

ifdef ARGS
test: .venv/installed-dev
	$(PYTEST) $(ARGS)
else
test: test-real-time test-others
endif

test-real-time: .venv/installed-dev
	$(PYTEST) $(REAL_TIME)

test-others: .venv/installed-dev
	nice env $(PYTEST) $(addprefix --ignore=,$(REAL_TIME))

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	nice $(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv
	-$(BIN)/pip install --quiet uv

.venv/installed-base: pyproject.toml | $(BIN)/pip
	$(call install,.)
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(call install,".[dev]")
	touch $@ .venv/installed-base
