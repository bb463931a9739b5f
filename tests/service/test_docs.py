"""The pages that list log events and tests stay true to the source."""

import re

import pytest

from orchestrator.service.reporting.notices import Cause
from tests.support import ROOT

LOG_CALL = re.compile(
    r'(?:log|logger\([^()]*\))\.(?:debug|info|warning|error|exception)\(\s*"(\w+)"'
)


def test_every_log_event_is_in_the_table():
    sources = [*ROOT.glob("orchestrator/**/*.py"), *ROOT.glob("simulators/**/*.py")]
    logged = {name for path in sources for name in LOG_CALL.findall(path.read_text())}
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "log-events.md").read_text()))

    assert "broker_lost" in logged
    assert logged - documented == set()


@pytest.mark.parametrize("page", ["safety.md", "security.md"])
def test_every_test_that_a_promise_cites_exists(page):
    cited = re.findall(r"`(\S+\.py): (\w+)`", (ROOT / "docs" / page).read_text())

    assert cited
    for file, test in cited:
        assert f"def {test}(" in (ROOT / "tests" / file).read_text(), test


def test_every_cause_of_a_notice_is_in_the_table():
    page = (ROOT / "docs" / "monitoring.md").read_text()

    assert [str(cause) for cause in Cause if cause not in page] == []
