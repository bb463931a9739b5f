"""What a cycle starts from: all that earlier cycles have taught, and the newest meter data."""

import asyncio
from datetime import datetime, timedelta
from weakref import WeakKeyDictionary

from orchestrator.errors import GridprobeError
from orchestrator.service.cycle.context import Context
from orchestrator.service.store.ledger import Learned, Ledger

INTAKE_SHARE = 0.4  # of the lead

_Taken = tuple[bytes, datetime] | None
_intakes: WeakKeyDictionary[Ledger, asyncio.Task[_Taken]] = WeakKeyDictionary()


async def learned_so_far(context: Context) -> tuple[Learned | None, tuple[str, ...]]:
    """The newest calibration, and notes for the cycle's report.

    New meter data is stored as a calibration of its own, so that a replay needs no meter file.
    Trouble with that data never stops a cycle.
    """
    campaign, learned = context.campaign, await context.ledger.latest_learned()
    if campaign.meter_history is None or campaign.uncertainty.stated:
        return learned, ()
    now = context.now()
    try:
        taken = await _intake(context, learned, now)
    except (GridprobeError, TimeoutError) as error:
        cause = str(error) or "it is still being read. If this lasts, raise lead_s."
        context.log.warning("meter_history_unused", cause=cause)
        return learned, (f"No new meter data was taken in: {cause}",)
    if taken is None:
        return learned, ()
    calibration, until = taken
    learned = Learned(
        max(now, learned.at + timedelta(milliseconds=1)) if learned else now, calibration
    )
    await context.ledger.add_learned(learned)
    context.log.info("meter_history_taken_in", until=until)
    return learned, (f"Meter data up to {until:%Y-%m-%d %H:%M} UTC was taken in.",)


async def _intake(context: Context, learned: Learned | None, now: datetime) -> _Taken:
    """One that overruns is left to finish, so that its worker has the files read for the next."""
    if (earlier := _intakes.get(context.ledger)) and not earlier.done():
        raise TimeoutError
    job = context.numerics.take_in_meters(
        context.campaign, learned.calibration if learned else None, now
    )
    task = _intakes[context.ledger] = asyncio.create_task(job)
    task.add_done_callback(lambda done: done.cancelled() or done.exception())
    return await asyncio.wait_for(
        asyncio.shield(task), INTAKE_SHARE * context.campaign.effective_lead_s
    )
