"""When cycles start. Instants are seconds since 1970 in UTC, where no day has a clock change."""

import asyncio
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from orchestrator.protocol.clock import SteadyClock, WallClock
from orchestrator.service.report import utc

MAX_REPORT_MARGIN_S = 5.0
ENOUGH_TIME_S = 90.0
JUMP_S = 0.5
JUMP_WATCH_S = 5.0
ROUNDING_S = 1e-4


@dataclass(frozen=True)
class Schedule:
    """The dispatches of one feeder, and the start and deadline of each one's cycle."""

    period_s: float
    lead_s: float

    def after(self, instant: float) -> float:
        """The first dispatch later than `instant`."""
        return round((math.floor((instant + ROUNDING_S) / self.period_s) + 1) * self.period_s, 3)

    def start(self, dispatch: float) -> float:
        return dispatch - self.lead_s

    def deadline(self, dispatch: float) -> float:
        """When a cycle is given up, which leaves time to store and publish that."""
        return dispatch - min(MAX_REPORT_MARGIN_S, 0.05 * self.lead_s)

    def last_reported(self, now: float) -> float:
        """The latest dispatch whose report should be out by now: halfway from its deadline."""
        coming = self.after(now)
        return coming if now >= (self.deadline(coming) + coming) / 2 else coming - self.period_s

    def next_start(self, now: float) -> float:
        return self.start(self.after(now + self.lead_s))

    def first_in_reach(self, now: float) -> float:
        """The first dispatch that a cycle started now has a fair chance to meet."""
        return self.after(now + min(0.8 * self.lead_s, ENOUGH_TIME_S))

    def due(self, now: float) -> float | None:
        """The dispatch whose cycle should be starting, if any."""
        dispatch = self.first_in_reach(now)
        return dispatch if self.start(dispatch) <= now + ROUNDING_S else None

    def first_with_room(self, now: float) -> float:
        """Likewise for a cycle that is asked for, and so has no need to cut things fine."""
        return self.after(now + min(self.lead_s, ENOUGH_TIME_S))

    def between(self, earlier: float, later: float, most: int) -> list[float]:
        """The dispatches strictly between two instants; the last `most` of them."""
        dispatch = self.after(max(earlier, later - (most + 1) * self.period_s))
        dispatches = []
        while dispatch < later:
            dispatches.append(dispatch)
            dispatch = self.after(dispatch)
        return dispatches


class _BeforeEachDispatch(BaseTrigger):  # type: ignore[misc]
    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        return utc(self._schedule.next_start(now.timestamp()))


async def call_at_each_start(
    schedule: Schedule, clock: WallClock, alarm: Callable[[], None]
) -> None:
    """Call `alarm` at the start of each cycle, however late, until cancelled."""

    async def fire() -> None:  # a coroutine, so that it runs on the event loop
        alarm()

    trigger = _BeforeEachDispatch(schedule)
    scheduler = AsyncIOScheduler(timezone=UTC)
    job = scheduler.add_job(fire, trigger, misfire_grace_time=None, coalesce=True)
    scheduler.start()
    try:
        while True:
            steady = SteadyClock.set_by(clock)
            await asyncio.sleep(JUMP_WATCH_S)
            # APScheduler sleeps on the monotonic clock, and would not notice a jump.
            if abs(clock() - steady.now()) > JUMP_S:
                job.reschedule(trigger)
                alarm()
    finally:
        scheduler.shutdown(wait=False)
