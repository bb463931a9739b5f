"""A cycle's estimate from its screened readings, and its status: complete, degraded or failed."""

from collections import Counter
from collections.abc import Sequence

from orchestrator.service.cycle.context import Context
from orchestrator.service.cycle.screening import LATE
from orchestrator.service.report import CycleReport, Dropped

MAX_NAMED = 3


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
        reason = f"the estimate is usable; {in_brief(shortfalls)}"
        return report.with_(status="degraded", reason=reason), learned
    return report.with_(status="complete", reason=None), learned


def in_brief(items: Sequence[str]) -> str:
    more = f"; and {len(items) - MAX_NAMED} more" if len(items) > MAX_NAMED else ""
    return "; ".join(items[:MAX_NAMED]) + more


def _shortfalls(report: CycleReport) -> list[str]:
    shortfalls = ["estimated after the cycle was cut short"] if report.interrupted else []
    shortfalls += [f"{agent.id}: {agent.problem}" for agent in report.agents if agent.problem]
    return shortfalls + _dropped_samples(report.dropped)


def _dropped_samples(dropped: Sequence[Dropped]) -> list[str]:
    """The late ones apart from the rest, as they have one remedy whichever device they are from."""
    late = sum(each.reason.startswith(LATE) for each in dropped)
    summary = [f"{_samples(late)} late; if that recurs, lengthen slot_s"] if late else []
    others = Counter((x.agent, x.reason) for x in dropped if not x.reason.startswith(LATE))
    return summary + [
        f"{agent}: {_samples(count)} unusable ({reason})"
        for (agent, reason), count in others.most_common()
    ]


def _samples(count: int) -> str:
    return "1 sample was" if count == 1 else f"{count} samples were"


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
