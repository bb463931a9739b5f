"""From a cycle's screened readings to its estimate, and to what its outcome is called."""

from collections.abc import Sequence

from orchestrator.service.cycle.context import Context
from orchestrator.service.report import CycleReport

MOST_NAMED = 3


async def grade(
    context: Context, report: CycleReport, calibration: bytes | None
) -> tuple[CycleReport, bytes | None]:
    """The report with its estimate and status, and the calibration that it hands on, if any.

    A cycle is complete only when its estimate is good, and nothing and nobody is missing from it.
    """
    shortfalls = _shortfalls(report)
    if not report.readings:
        return _failed(report, f"no usable readings ({in_brief(shortfalls)})"), None
    if objection := await _strict_objection(context, report, calibration):
        return _failed(report, objection), None
    estimate, learned = await context.numerics.estimate(context.campaign, report, calibration)
    report = report.with_(estimate=estimate)
    if not estimate.good:
        return _failed(report, f"no good estimate: {estimate.reason}"), None
    if shortfalls:
        return report.with_(status="degraded", reason=in_brief(shortfalls)), learned
    return report.with_(status="complete", reason=None), learned


def in_brief(items: Sequence[str]) -> str:
    more = f"; and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return "; ".join(items[:MOST_NAMED]) + more


def _shortfalls(report: CycleReport) -> list[str]:
    shortfalls = ["estimated after the cycle was cut short"] if report.interrupted else []
    shortfalls += [f"{agent.id}: {agent.problem}" for agent in report.agents if agent.problem]
    if report.dropped:
        first = report.dropped[0]
        shortfalls.append(
            f"samples dropped: {len(report.dropped)}, the first from {first.agent} "
            f"in slot {first.slot} ({first.reason})"
        )
    return shortfalls


async def _strict_objection(
    context: Context, report: CycleReport, calibration: bytes | None
) -> str | None:
    """A strict campaign holds the devices that really reported to the check that all passed."""
    heard = report.heard
    lost = [agent for agent in report.agents if agent.role != "absent" and agent.id not in heard]
    if not (lost and context.campaign.strict):
        return None
    verdict = await context.numerics.check(
        context.campaign,
        None,
        present=heard,
        state=report.state,
        calibration=calibration,
        seed=0,
        plan=report.plan,
    )
    return None if verdict.runnable else f"too few devices reported: {verdict.summary}"


def _failed(report: CycleReport, reason: str) -> CycleReport:
    return report.with_(status="failed", reason=reason)
