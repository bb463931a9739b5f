"""A feeder at a glance: what the store holds, what is live, and what needs attention."""

from collections.abc import Iterator
from datetime import datetime
from typing import Literal

from orchestrator.files.problems import some_of
from orchestrator.probing.estimation.results import Result
from orchestrator.service.status import FeederStatus, LiveCycle
from orchestrator.service.store.queries import StoredFeeder

CLOCK_OFFSET_S = 1.0
"""Offsets are corrected for, but one this large says that the device has lost its time source."""


class Notice(Result):
    level: Literal["error", "warning", "info"]
    message: str
    cycle_id: str | None = None


class Live(Result):
    next_start_at: datetime
    next_dispatch_at: datetime
    """Of the running cycle or the last, if that is still to come, and else of the next."""
    held_by: str | None
    """The pause or blackout that would skip the next cycle."""
    cycle: LiveCycle | None
    agents: int
    agents_online: int


class Overview(StoredFeeder):
    at: datetime
    live: Live | None
    """None unless the process that answers is running this feeder."""
    attention: tuple[Notice, ...]
    """The gravest first."""

    @classmethod
    def of(cls, stored: StoredFeeder, status: FeederStatus | None, now: datetime) -> "Overview":
        fields = dict(stored)
        if status:  # a pause holds even when the store could not take it
            fields |= {"paused_since": status.paused_since, "pause_reason": status.pause_reason}
        notices = list(_of_service(status)) if status else []
        notices += _of_cycles(StoredFeeder(**fields))
        notices.sort(key=lambda notice: ("error", "warning", "info").index(notice.level))
        return cls(**fields, at=now, live=status and _live(status), attention=tuple(notices))

    @classmethod
    def without_store(cls, status: FeederStatus, cause: str) -> "Overview":
        unknown = dict.fromkeys(StoredFeeder.model_fields) | {"feeder": status.feeder}
        problems = (f"the store cannot be read: {cause}", *status.problems)
        status = status.model_copy(update={"problems": problems})
        return cls.of(StoredFeeder.model_validate(unknown), status, status.at)


def _live(status: FeederStatus) -> Live:
    dispatches = [each.dispatch_at for each in (status.cycle, status.last_cycle) if each]
    return Live(
        next_start_at=status.next_start_at,
        next_dispatch_at=min(at for at in (*dispatches, status.next_dispatch_at) if at > status.at),
        held_by=status.held_by,
        cycle=status.cycle,
        agents=len(status.agents),
        agents_online=sum(agent.online for agent in status.agents),
    )


def _of_service(status: FeederStatus) -> Iterator[Notice]:
    for problem in status.problems:
        yield Notice(level="error", message=f"Unhealthy: {problem}")
    if status.refused_change:
        message = (
            f"The changed campaign is invalid, so the old one goes on: {status.refused_change}"
        )
        yield Notice(level="warning", message=message)
    online = [agent for agent in status.agents if agent.online]
    troubles = {
        "Offline": [agent.id for agent in status.agents if not agent.online],
        "Device problem": [f"{agent.id} ({agent.problem})" for agent in online if agent.problem],
        "Clock adrift": [a.id for a in online if abs(a.clock_offset_s or 0) > CLOCK_OFFSET_S],
    }
    for trouble, agents in troubles.items():
        if agents:
            yield Notice(level="warning", message=f"{trouble}: {some_of(agents)}")
    if refused := [f"{count} {cause}" for cause, count in status.refused_messages.items()]:
        yield Notice(level="info", message=f"Messages refused since the start: {some_of(refused)}")
    if status.held_by and not status.paused_since:
        yield Notice(level="info", message=f"The next cycle falls in a {status.held_by}")


def _of_cycles(feeder: StoredFeeder) -> Iterator[Notice]:
    if feeder.paused_since:
        reason = f": {feeder.pause_reason}" if feeder.pause_reason else ""
        yield Notice(level="warning", message=f"Probing is paused{reason}")
    last, estimate = feeder.last_cycle, feeder.last_estimate
    if (
        last
        and last.status != "complete"
        and not (feeder.paused_since and last.status == "skipped")
    ):
        verb = "failed" if last.status == "failed" else f"was {last.status}"
        yield Notice(
            level="error" if last.status == "failed" else "warning",
            message=f"The last cycle {verb}: {last.reason}",
            cycle_id=last.cycle_id,
        )
    if estimate and not estimate.valid:
        message = f"The last estimate expired at {estimate.valid_until:%Y-%m-%d %H:%M:%S} UTC"
        yield Notice(level="warning", message=message, cycle_id=estimate.cycle_id)
