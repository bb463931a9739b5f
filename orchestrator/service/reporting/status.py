"""A feeder at a glance."""

from __future__ import annotations

from collections.abc import Iterable
from datetime import datetime
from typing import TYPE_CHECKING

from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.probing.estimation.results import Result
from orchestrator.service.agents.roster import Roster
from orchestrator.service.report import CycleReport, CycleStatus, Interval, StepName, StepTime, utc
from orchestrator.service.reporting.health import of_runner, of_schedule
from orchestrator.service.reporting.notices import Notice, gravest_first

if TYPE_CHECKING:  # so that the commands that only read load no estimator
    from orchestrator.service.cycle.cycle import Cycle
    from orchestrator.service.runner.runner import FeederRunner


class AgentStatus(Result):
    """One device's agent, as of the last poll."""

    id: str
    bus: str
    kind: str
    online: bool
    """It answered the last poll."""
    seen_at: datetime | None
    clock_offset_s: float | None
    clock_error_s: float | None
    problem: str | None
    alarm: str | None
    """Its return to nominal has failed, or is unconfirmed."""

    @classmethod
    def of(cls, device: Meter, roster: Roster) -> AgentStatus:
        seen = roster.last_seen.get(device.id)
        return cls(
            id=device.id,
            bus=device.bus,
            kind=device.kind if isinstance(device, Inverter) else "meter",
            online=device.id in roster.online,
            seen_at=utc(seen.seen_at) if seen else None,
            clock_offset_s=seen.clock.offset_s if seen else None,
            clock_error_s=seen.clock.error_s if seen else None,
            problem=seen.status.problem if seen else None,
            alarm=seen.status.alarm if seen else None,
        )


class LiveCycle(Result):
    """The cycle that is running now."""

    cycle_id: str
    dispatch_at: datetime
    step: StepName | None
    timeline: tuple[StepTime, ...]
    interval: Interval | None

    @classmethod
    def of(cls, cycle: Cycle) -> LiveCycle:
        return cls(
            cycle_id=cycle.report.cycle_id,
            dispatch_at=cycle.report.dispatch_at,
            step=cycle.timeline.current,
            timeline=cycle.timeline.steps,
            interval=cycle.report.interval,
        )


class CycleBrief(Result):
    """A finished cycle's outcome, age and validity."""

    cycle_id: str
    dispatch_at: datetime
    status: CycleStatus
    reason: str | None
    age_s: float | None
    valid: bool
    valid_until: datetime

    @classmethod
    def of(cls, report: CycleReport | None, now: datetime) -> CycleBrief | None:
        if report is None:
            return None
        named = report.model_dump(include=set(cls.model_fields))
        return cls(**named, age_s=report.age_s(now), valid=report.is_valid(now))


class FeederStatus(Result):
    """A feeder's live state: its schedule, cycles, agents and notices."""

    feeder: str
    at: datetime
    paused_since: datetime | None
    pause_reason: str | None
    held_by: str | None
    """Why the next scheduled cycle would be skipped: a pause or a blackout."""
    next_start_at: datetime
    next_dispatch_at: datetime
    """The dispatch of the cycle that starts at `next_start_at`."""
    broker_connected: bool
    cycle: LiveCycle | None
    last_cycle: CycleBrief | None
    last_estimate: CycleBrief | None
    agents: tuple[AgentStatus, ...]
    refused_messages: dict[str, int]
    refused_change: str | None
    """Why the campaign's files, as they are now, are not in force."""
    problems: tuple[str, ...]
    """Why the service is unhealthy for this feeder; empty when it is healthy."""
    notices: tuple[Notice, ...]
    """All that needs attention, the gravest first. Those that are errors are the `problems`."""


def status_of(runner: FeederRunner, of_service: Iterable[Notice] = ()) -> FeederStatus:
    """`of_service` is what ails the whole process, and so this feeder too."""
    context, cycle, pause = runner.context, runner.cycle, runner.paused
    now = context.now()
    next_start = context.schedule.next_start(now.timestamp())
    latest = cycle.report if cycle else runner.publisher.last_cycle
    if latest:  # it may have been brought forward from a start that is yet to come
        its_start = context.schedule.start(latest.dispatch_at.timestamp())
        next_start = max(next_start, context.schedule.next_start(its_start))
    held_by = runner.reason_not_to_probe(next_start)
    notices = gravest_first([*of_runner(runner), *of_service, *of_schedule(runner, held_by)])
    return FeederStatus(
        feeder=context.campaign.name,
        at=now,
        paused_since=pause.since if pause else None,
        pause_reason=pause.reason if pause else None,
        held_by=held_by,
        next_start_at=utc(next_start),
        next_dispatch_at=utc(next_start + context.schedule.lead_s),
        broker_connected=context.channel.link.connected,
        cycle=LiveCycle.of(cycle) if cycle else None,
        last_cycle=CycleBrief.of(runner.publisher.last_cycle, now),
        last_estimate=CycleBrief.of(runner.publisher.last_estimate, now),
        agents=tuple(AgentStatus.of(device, context.roster) for device in context.campaign.devices),
        refused_messages=dict(context.channel.refused),
        refused_change=runner.refused_change,
        problems=tuple(notice.message for notice in notices if notice.level == "error"),
        notices=notices,
    )
