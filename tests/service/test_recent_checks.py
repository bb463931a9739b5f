"""A check is built on only while its inputs hold, and not for long."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from orchestrator.campaign.state import FeederState
from orchestrator.probing.assessment.report import CheckReport
from orchestrator.service.cycle.participants import fitted_to_lead
from orchestrator.service.numerics import Numerics
from orchestrator.service.recent_checks import MOST_REUSES, RecentChecks
from tests.support.line_tables import chain

PRESENT = ["m0", "i2"]


@pytest.fixture
def kept(tmp_path):
    campaign, checks = chain(2).campaign(tmp_path, [2]), RecentChecks()
    checks.keep(campaign, PRESENT, None, CheckReport.model_construct(summary="first"))
    return campaign, checks


def test_a_check_serves_a_few_cycles_whatever_the_taps(kept):
    campaign, checks = kept
    for _ in range(MOST_REUSES):
        assert checks.take(campaign, PRESENT, FeederState(taps={"reg": 1.02})).summary == "first"
        checks.keep(campaign, PRESENT, None, CheckReport.model_construct(summary="later"))
    assert checks.take(campaign, PRESENT, None) is None


@pytest.mark.parametrize("change", ["campaign", "devices", "switches"])
def test_a_check_falls_with_its_inputs(kept, change):
    campaign, checks = kept
    now = campaign.model_copy(update={"slots": 6}) if change == "campaign" else campaign
    state = FeederState(switches={"tie": True}) if change == "switches" else None
    assert checks.take(now, PRESENT[: 1 if change == "devices" else 2], state) is None
    assert checks.take(campaign, PRESENT, None) is None


def test_the_service_builds_on_its_last_check(tmp_path):
    campaign = chain(2).campaign(tmp_path, [2], slots=2)
    with ThreadPoolExecutor(1) as executor:
        check = partial(Numerics(executor).check, present=PRESENT, state=None, calibration=None)
        first, second = (asyncio.run(check(fitted_to_lead(campaign), None, seed=k)) for k in (0, 1))
    assert second.rank is first.rank
