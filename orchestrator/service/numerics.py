"""The cycle's arithmetic, run on an executor. What goes in and comes out can be pickled."""

import asyncio
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import TypeVar

from orchestrator.campaign.meter_history.reader import read_meter_history
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.probing.assessment.check import check_cycle
from orchestrator.probing.assessment.report import CheckReport
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.plan import Plan
from orchestrator.probing.dispatch.results import Guidance
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.estimator import estimate_and_learn
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.learning.meter_intake import take_in
from orchestrator.probing.situation import Situation
from orchestrator.service.cycle.dispatch_period import period_of
from orchestrator.service.fleet.workers import WorkerError
from orchestrator.service.recent_checks import RecentChecks
from orchestrator.service.report import CycleReport, utc

WARM_UP_S = 60.0

T = TypeVar("T")


class Numerics:
    """The planner and the estimator, as calls that run on worker processes.

    Calibrations pass as the bytes in the store, so that a replay starts from the same.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._warm = False
        self._recent_checks = RecentChecks()

    async def warm_up(self) -> None:
        """Have a worker start and load its libraries before a cycle is waiting for it."""
        if not self._warm:
            # The first cycle will meet a failure again, and report it.
            with suppress(WorkerError, TimeoutError):
                async with asyncio.timeout(WARM_UP_S):
                    await self._run(partial(_decoded, None))
            self._warm = True

    async def check(
        self,
        campaign: Campaign,
        capabilities: Mapping[str, Capability] | None,
        *,
        present: Collection[str],
        state: FeederState | None,
        calibration: bytes | None,
        seed: int,
        plan: Plan | None = None,
    ) -> CheckReport:
        """Check the devices present, and plan their probes unless `plan` is given."""
        situation = partial(Situation.of, campaign, capabilities, present, state)
        earlier = None if plan else self._recent_checks.take(campaign, present, state)
        report = await self._run(partial(_checked, situation, calibration, seed, plan, earlier))
        if not plan:
            self._recent_checks.keep(campaign, present, state, report)
        return report

    async def estimate(
        self, campaign: Campaign, report: CycleReport, calibration: bytes | None
    ) -> tuple[Estimate, bytes | None]:
        return await self._run(partial(estimate_cycle, campaign, report, calibration))

    async def guide(
        self,
        campaign: Campaign,
        report: CycleReport,
        last_estimate: CycleReport | None,
        calibration: bytes | None,
    ) -> Guidance:
        """The outlook and envelopes for the cycle's dispatch period."""
        earlier = None if report.has_estimate else last_estimate
        return await self._run(partial(_guidance, campaign, report, earlier, calibration))

    async def take_in_meters(
        self, campaign: Campaign, calibration: bytes | None, now: datetime
    ) -> tuple[bytes, datetime] | None:
        """The calibration with new meter data in it, and the end of that data; None if none is."""
        return await self._run(partial(_with_meter_data, campaign, calibration, now))

    async def _run(self, job: Callable[[], T]) -> T:
        return await asyncio.get_running_loop().run_in_executor(self._executor, job)


def estimate_cycle(
    campaign: Campaign, report: CycleReport, calibration: bytes | None
) -> tuple[Estimate, bytes | None]:
    """A cycle's estimate from its record, and the calibration that it hands on, if any."""
    estimate, learned = estimate_and_learn(
        campaign,
        list(report.readings),
        at=report.measured_at or report.started_at,
        state=report.state,
        calibration=_decoded(calibration),
    )
    return estimate, learned.to_bytes() if learned else None


def _guidance(
    campaign: Campaign,
    report: CycleReport,
    last_estimate: CycleReport | None,
    calibration: bytes | None,
) -> Guidance:
    return period_of(campaign, report, last_estimate, calibration).guidance()


def _with_meter_data(
    campaign: Campaign, calibration: bytes | None, now: datetime
) -> tuple[bytes, datetime] | None:
    taken = take_in(campaign, _decoded(calibration), read_meter_history(campaign), now)
    return (taken.to_bytes(), utc(taken.meters_until_s)) if taken else None


def _checked(
    situation: Callable[[Calibration | None], Situation],
    calibration: bytes | None,
    seed: int,
    plan: Plan | None,
    earlier: CheckReport | None,
) -> CheckReport:
    return check_cycle(situation(_decoded(calibration)), seed, plan, earlier)


def _decoded(calibration: bytes | None) -> Calibration | None:
    return Calibration.from_bytes(calibration) if calibration else None
