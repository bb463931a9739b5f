"""The outlook and envelopes that go out with every cycle's report, however the cycle ended."""

import asyncio

from orchestrator.service.cycle.context import Context
from orchestrator.service.report import CycleReport
from orchestrator.service.store.ledger import Learned

LONGEST_S = 30.0
TIME_SHARE = 0.5  # of what is left until the dispatch; the rest is for storing and delivering


async def with_guidance(
    context: Context,
    report: CycleReport,
    last_estimate: CycleReport | None,
    learned: Learned | None,
) -> CycleReport:
    """No failure here holds the report back: it goes out without, and says why."""
    left_s = report.dispatch_at.timestamp() - context.clock()
    try:
        async with asyncio.timeout(min(TIME_SHARE * left_s, LONGEST_S)):
            learned = learned or await context.ledger.latest_learned()
            if report.state is None:  # it may have been skipped before the state was read
                report = report.with_(state=(await context.state.current())[0])
            guidance = await context.numerics.guide(
                context.campaign, report, last_estimate, learned.calibration if learned else None
            )
        report = report.with_(**dict(guidance))
    except TimeoutError:
        problem = "No time was left for the envelopes. Raise lead_s."
        report = report.with_(guidance_problem=problem)
    except Exception as error:
        report = report.with_(guidance_problem=f"There are no envelopes. {error}")
    if report.guidance_problem:
        context.log.warning(
            "guidance_missing", cycle=report.cycle_id, cause=report.guidance_problem
        )
    return report
