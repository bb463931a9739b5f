"""The one judgement of a feeder's health, behind /healthz, the dashboard, `status` and the metrics.

An error needs someone now: the dispatcher is not being served, or an inverter may be off nominal.
A cycle that ends without an estimate is a warning: the dispatcher is told, in its report.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from datetime import datetime
from typing import TYPE_CHECKING

from orchestrator.files.problems import some_of
from orchestrator.output import unread_outputs
from orchestrator.protocol import topics
from orchestrator.protocol.clock import monotonic
from orchestrator.service.fleet.sharing import Sharing
from orchestrator.service.report import CycleReport, utc
from orchestrator.service.reporting.notices import Cause, Level, Notice
from orchestrator.service.store.database import Database
from orchestrator.service.store.ledger import DAMAGE_NOTICE_PERIOD
from orchestrator.service.store.queries import CycleSummary

if TYPE_CHECKING:  # so that the commands that only read load no estimator
    from orchestrator.service.runner.runner import FeederRunner

STARTUP_S = 10.0
CLOCK_OFFSET_S = 1.0
"""Offsets are corrected for, but one this large says that the device has lost its time source."""
AGENT_ADVICE = {
    Cause.AGENTS_OFFLINE: "Cycles go on without them. Check their gateways and network",
    Cause.DEVICE_PROBLEM: "They only measure until that is mended",
    Cause.CLOCK_ADRIFT: "The service corrects for it. Check their time source (NTP)",
}


def errors(notices: Iterable[Notice]) -> list[Notice]:
    return [notice for notice in notices if notice.level == "error"]


def of_process(database: Database, sharing: Sharing | None) -> Iterator[Notice]:
    if sharing and sharing.problem:
        yield Notice.of("error", Cause.LEASE_NOT_RENEWED, sharing.problem)
    if database.read_problem:
        yield Notice.of("error", Cause.STORE_UNREADABLE, database.read_problem)
    for output in unread_outputs():
        yield Notice.of("warning", Cause.OUTPUT_UNREAD, f"{output}. Probing goes on")


def of_runner(runner: FeederRunner) -> Iterator[Notice]:
    """A skipped cycle counts as one that ended, so a pause or a blackout is healthy."""
    context = runner.context
    if runner.stopped_by:
        yield Notice.of(
            "error", Cause.FEEDER_STOPPED, f"{runner.stopped_by}. It is being restarted"
        )
    else:
        yield from _of_broker(runner)
    quiet_s = monotonic() - runner.active_s
    if quiet_s > 2 * context.schedule.period_s + context.schedule.lead_s + STARTUP_S:
        message = f"no cycle has ended for {quiet_s:.0f} s. See the log, and restart the service"
        yield Notice(level="error", cause=Cause.CYCLES_STALLED, message=message)
    yield from _of_store(runner)
    yield from _of_reports(runner)
    yield from _of_agents(runner)
    if runner.refused_change:
        message = f"{Cause.CAMPAIGN_REFUSED}, so the old one goes on: {runner.refused_change}"
        yield Notice(level="warning", cause=Cause.CAMPAIGN_REFUSED, message=message)


def of_schedule(runner: FeederRunner, held_by: str | None) -> Iterator[Notice]:
    """None of these is an error."""
    publisher, pause = runner.publisher, runner.paused
    if held_by and not pause:
        message = f"the next cycle falls in a {held_by}"
        yield Notice(level="info", cause=Cause.BLACKOUT, message=message)
    pause_reason = pause.reason if pause else None
    yield from of_history(
        publisher.last_cycle, publisher.last_estimate, pause_reason, runner.context.now()
    )


def of_history(
    last: CycleReport | CycleSummary | None,
    estimate: CycleReport | CycleSummary | None,
    pause_reason: str | None,
    now: datetime,
) -> Iterator[Notice]:
    """What the store alone can tell. `pause_reason` is None unless the feeder is paused."""
    paused = pause_reason is not None
    if pause_reason is not None:
        yield Notice.of("warning", Cause.PAUSED, pause_reason)
    if last and last.status != "complete" and not (paused and last.status == "skipped"):
        verb = "failed" if last.status == "failed" else f"was {last.status}"
        yield Notice(
            level="warning",
            cause=f"the last cycle {verb}",
            message=f"the last cycle {verb}: {last.reason}",
            cycle_id=last.cycle_id,
        )
    if estimate and now >= estimate.valid_until:
        until = f"{estimate.valid_until:%Y-%m-%d %H:%M:%S} UTC"
        message = f"the last estimate expired at {until}. Do not dispatch on its loads"
        cause = Cause.ESTIMATE_EXPIRED
        yield Notice(level="warning", cause=cause, message=message, cycle_id=estimate.cycle_id)


def _of_broker(runner: FeederRunner) -> Iterator[Notice]:
    campaign, link = runner.context.campaign, runner.context.channel.link
    if not link.connected:
        yield Notice.of("error", Cause.NO_BROKER)
        return
    losses: dict[str, tuple[Level, str]] = {
        topics.all_events(campaign.name): ("error", "no agent is heard"),
        topics.state(campaign.name): (
            "warning" if campaign.state_file else "error",
            "switch and tap states sent there are lost",
        ),
    }
    for topic, (level, loss) in losses.items():
        if topic in link.refused_patterns:
            detail = f"{topic}, so {loss}. Let the service read it"
            yield Notice.of(level, Cause.SUBSCRIPTION_REFUSED, detail)
    if link.oversized_bytes:
        detail = f"those of {link.oversized_bytes} bytes are held back. Raise its size limit"
        yield Notice.of("error", Cause.COMMANDS_TOO_LARGE, detail)


def _of_store(runner: FeederRunner) -> Iterator[Notice]:
    ledger, since = runner.context.ledger, runner.context.now() - DAMAGE_NOTICE_PERIOD
    if trouble := ledger.problem or ledger.lack_of_room():
        yield Notice.of("error", Cause.STORE_UNWRITABLE, trouble)
    if damaged := [record.name for found_at, record in ledger.set_aside if found_at > since]:
        detail = f"{some_of(damaged)}. Check the disk, and run `gridprobe doctor`"
        yield Notice.of("warning", Cause.RECORD_DAMAGED, detail)


def _of_reports(runner: FeederRunner) -> Iterator[Notice]:
    """Whatever has gone wrong, a dispatch without its report is an error."""
    context, covered_until = runner.context, runner.delivery.covered_until
    yield from runner.delivery.notices()
    dispatch = context.schedule.last_reported(context.clock())
    if covered_until and covered_until > utc(dispatch):
        return
    if covered_until is None and context.schedule.start(dispatch) < runner.began_at:
        yield Notice.of("info", Cause.NO_REPORT_YET)
        return
    message = f"{Cause.REPORT_OVERDUE} at {utc(dispatch):%Y-%m-%d %H:%M:%S} UTC"
    yield Notice(level="error", cause=Cause.REPORT_OVERDUE, message=message)


def _of_agents(runner: FeederRunner) -> Iterator[Notice]:
    context, roster = runner.context, runner.context.roster
    online = {agent: roster.last_seen[agent] for agent in sorted(roster.online)}
    # An agent that has gone silent since has not cleared its alarm.
    alarms = [
        f"{x} ({seen.status.alarm})" for x, seen in roster.last_seen.items() if seen.status.alarm
    ]
    if alarms:
        yield Notice.of("error", Cause.DEVICE_ALARM, f"{some_of(alarms)}. Send someone to look")
    troubles = {
        (Cause.AGENTS_OFFLINE, "offline"): [
            x.id for x in context.campaign.devices if x.id not in online
        ],
        (Cause.DEVICE_PROBLEM, "device problem"): [
            f"{agent} ({seen.status.problem})"
            for agent, seen in online.items()
            if seen.status.problem
        ],
        (Cause.CLOCK_ADRIFT, "clock adrift"): [
            agent for agent, seen in online.items() if abs(seen.clock.offset_s) > CLOCK_OFFSET_S
        ],
    }
    for (cause, label), agents in troubles.items():
        if agents:
            message = f"{label}: {some_of(agents)}. {AGENT_ADVICE[cause]}"
            yield Notice(level="warning", cause=cause, message=message)
    if refused := [f"{count} {cause}" for cause, count in context.channel.refused.items()]:
        yield Notice.of("info", Cause.MESSAGES_REFUSED, some_of(refused))
