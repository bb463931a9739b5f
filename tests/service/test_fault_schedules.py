"""The quick batch. `python -m benchmarks.fault_schedules` plays 10,000."""

import pytest

from tests.support.virtual.safeguards import SAFEGUARDS
from tests.support.virtual.schedules import play_schedule

BATCH = 25


@pytest.mark.parametrize("first", range(0, 4 * BATCH, BATCH))
def test_no_schedule_of_faults_breaks_a_promise(first):
    outcomes = [play_schedule(seed) for seed in range(first, first + BATCH)]

    assert [violation for outcome in outcomes for violation in outcome.violations] == []
    assert {"complete", "degraded"} <= {status for o in outcomes for status in o.statuses}


@pytest.mark.parametrize("seed", [1252, 1371])
def test_a_store_that_returns_as_a_cycle_starts_leaves_no_earlier_cycle_open(seed):
    assert play_schedule(seed).violations == []


@pytest.mark.parametrize("seed", [827, 4079, 5411, 8017, 9966])
def test_a_late_copy_of_an_older_report_misleads_nobody(seed):
    assert play_schedule(seed).violations == []


@pytest.mark.parametrize("safeguard", SAFEGUARDS, ids=lambda safeguard: safeguard.name)
def test_the_schedules_notice_a_missing_safeguard(safeguard):
    assert safeguard.first_violation(range(safeguard.seed, safeguard.seed + 300))
