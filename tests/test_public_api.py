"""The public API is typed and documented, as a user's editor and mypy see it."""

import inspect
import re
import subprocess
import sys

import pytest

import orchestrator
from orchestrator.protocol.broker import Broker
from orchestrator.service.run import Service, open_service
from tests.support import ROOT

EXPORTS = [getattr(orchestrator, name) for name in orchestrator.__all__]
FUNCTIONS = [*filter(inspect.isfunction, EXPORTS), open_service, Broker.at, Service.run]

SOUND_SCRIPT = f"""
from pathlib import Path
from typing import assert_type

import orchestrator as gp
from orchestrator import {", ".join(orchestrator.__all__)}
from orchestrator.protocol.broker import Broker
from orchestrator.service.run import Service, open_service

campaign = assert_type(gp.load_campaign("north-12.yaml"), Campaign)
readings = assert_type(gp.read_readings(Path("readings.csv")), list[Reading])
assert_type(gp.check(campaign), CheckReport)
assert_type(gp.estimate(campaign, readings), Estimate)
assert_type(gp.estimate(campaign, readings).loads[0], BusLoad)
assert_type(next(gp.backtest(campaign, "april.csv", meter_history="ami.csv")), BacktestCycle)
assert_type(gp.look_ahead(campaign, readings).guidance(), Guidance)
broker = Broker.at("mqtt://127.0.0.1")
service: Service
"""
WRONG_CALLS = {
    "load_campaign": "gp.load_campaign(12)",
    "read_readings": "gp.read_readings(campaign)",
    "check": "gp.check('north-12.yaml')",
    "estimate": "gp.estimate(campaign, 'readings.csv')",
    "backtest": "gp.backtest(campaign, 'april.csv', meter_history=3)",
    "look_ahead": "gp.look_ahead(campaign, readings, at='noon')",
    "open_service": "open_service([campaign], 'mqtt://127.0.0.1', Path('data'))",
    "at": "Broker.at(1883)",
    "run": "running = service.run(cycles='one')",
}


def test_mypy_catches_a_wrong_argument_to_each_function_and_nothing_else(tmp_path):
    assert WRONG_CALLS.keys() == {function.__name__ for function in FUNCTIONS}
    script = tmp_path / "users_script.py"
    script.write_text(SOUND_SCRIPT + "\n".join(WRONG_CALLS.values()))

    # In the checkout, for the cache of `make lint`.
    command = [sys.executable, "-m", "mypy", script]
    mypy = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    errors = re.findall(r"script.py:(\d+): error: .*\[([\w-]+)\]$", mypy.stdout, flags=re.MULTILINE)
    lines = script.read_text().splitlines()
    caught = [(lines[int(number) - 1], code) for number, code in errors]
    assert caught == [(call, "arg-type") for call in WRONG_CALLS.values()], mypy


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_each_parameter_is_documented(function):
    documented = re.findall(r"^ {4}(\w+): ", inspect.getdoc(function), flags=re.MULTILINE)
    assert inspect.signature(function).parameters.keys() - {"self", *documented} == set()


def test_the_reference_lists_every_name():
    page = (ROOT / "docs" / "python-api.md").read_text()
    assert [name for name in orchestrator.__all__ if not re.search(rf"`{name}\b", page)] == []
