import gc
import os
import tempfile

import pytest
import structlog
from hypothesis import settings

from tests.support import NO_SHARED, SHARED

_CACHE = tempfile.TemporaryDirectory()  # so that no test reads or fills the user's own
os.environ["XDG_CACHE_HOME"] = _CACHE.name

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

gc.set_threshold(50_000)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all the libraries that the tests import


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders and scored cases, beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip(NO_SHARED)
    return SHARED


@pytest.fixture(autouse=True)
def _logging_as_found():
    """A command that runs in the test's own process sets the level for all that follow."""
    found = structlog.get_config()
    yield
    structlog.configure(**found)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _fail_skip_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _fail_skip_in_ci((yield))


def _fail_skip_in_ci(report):
    """CI installs every program that a test needs, but a clone may well have no ../shared."""
    excused = not SHARED.is_dir() and NO_SHARED in str(report.longrepr)
    if report.skipped and os.environ.get("CI") and not excused:
        report.outcome = "failed"
        report.longrepr = f"A skip fails in CI: {report.longrepr}"
    return report
