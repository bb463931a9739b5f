"""Recovery of the stored history: cycles that were missed, left unfinished, or completed late."""

import secrets
from dataclasses import replace

from orchestrator.probing.dispatch.results import Guidance
from orchestrator.protocol import messages
from orchestrator.service.cycle.context import Context
from orchestrator.service.cycle.grading import grade
from orchestrator.service.cycle.screening import screen
from orchestrator.service.report import CycleReport, Trigger, utc
from orchestrator.service.reporting.publisher import Publisher
from orchestrator.service.store.cycles import StoredCycle

MOST_MISSED = 2016  # four weeks of 20-minute dispatches


def new_report(context: Context, dispatch: float, trigger: Trigger) -> CycleReport:
    dispatch_at = utc(dispatch)
    # The random part tells apart the cycles of two databases, which agents may both have served.
    cycle_id = f"{context.campaign.name}-{dispatch_at:%Y%m%dT%H%M%SZ}-{secrets.token_hex(3)}"
    return CycleReport(
        feeder=context.campaign.name,
        cycle_id=cycle_id,
        dispatch_at=dispatch_at,
        valid_until=utc(dispatch + context.schedule.period_s),
        trigger=trigger,
        status="running",
        started_at=context.now(),
    )


async def close_unfinished(context: Context, publisher: Publisher) -> None:
    """Call only while no cycle runs. An unfinished cycle is never resumed, or probed again."""
    for report in await context.ledger.unfinished():
        reason = "the service stopped, or lost its store, before the cycle ended"
        closed = report.with_(
            status="failed", reason=reason, interrupted=True, finished_at=context.now()
        )
        # This comes first: it stops a deposed owner, to which its successor's cycle looks alike.
        await context.ledger.conclude(closed, results_used=0)
        for agent in context.campaign.devices:
            context.channel.send(agent.id, messages.Abort(cycle_id=report.cycle_id, reason=reason))
        publisher.announce(closed, "missed")


async def record_missed(context: Context, publisher: Publisher, before: float) -> None:
    """Record each dispatch since the last on record, up to the next that will get a cycle."""
    last = await context.ledger.last_dispatch(before=utc(before))
    if last is None:
        return
    outcome = {
        "status": "skipped",
        "reason": "missed: the service was down or held up when the cycle was due",
        "finished_at": context.now(),
    }
    missed = [
        # Dated when it was due, which keeps it behind any cycle that has run since.
        new_report(context, dispatch, "schedule").with_(
            started_at=utc(context.schedule.start(dispatch)), **outcome
        )
        for dispatch in context.schedule.between(last.timestamp(), before, MOST_MISSED)
    ]
    for report in await context.ledger.claim(*missed) if missed else ():
        publisher.announce(report, "missed")


async def revise_one(context: Context, publisher: Publisher) -> bool:
    """Estimate again one cycle that has gained results. False if there is none."""
    stored = await context.ledger.with_late_results(context.now())
    if stored is None:
        return False
    try:
        report = await _revised(context, stored)
    except Exception:  # count its results as used all the same, or it would be tried for ever
        context.log.exception("revision_failed", cycle=stored.report.cycle_id)
        report = stored.report
    if stored.report.has_estimate and not report.has_estimate:
        withdrawn = Guidance(guidance_problem="Late results overturned the envelopes' estimate.")
        report = report.with_(**dict(withdrawn))
    await context.ledger.revise(report, results_used=len(stored.results))
    if report.revision > stored.report.revision:
        publisher.announce(report, "revised")
    return True


async def _revised(context: Context, stored: StoredCycle) -> CycleReport:
    """From the inputs of its own time. Nothing is learned, lest the same evidence count twice."""
    report = screen(stored.campaign, stored.report, stored.results)
    if report == stored.report:
        return report
    report = report.with_(revision=report.revision + 1, estimate=None)
    for agent, result in stored.results.items():
        if result.outcome == "tripped":
            return report.with_(status="aborted", reason=f"{agent} tripped: {result.reason}")
    if report.interrupted and not report.readings:
        return report
    graded, _ = await grade(replace(context, campaign=stored.campaign), report, stored.calibration)
    return graded
