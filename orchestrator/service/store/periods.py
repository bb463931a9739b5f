"""A feeder's present dispatch period, read from the store within a caller's transaction."""

from datetime import datetime

import sqlalchemy as sa

from orchestrator.probing.dispatch.period import Period
from orchestrator.service.cycle.dispatch_period import period_of
from orchestrator.service.store import queries
from orchestrator.service.store.calibrations import newest_sound
from orchestrator.service.store.cycles import read_campaign, read_report


def read_period(connection: sa.Connection, feeder: str, now: datetime) -> Period | None:
    """That of the feeder's last cycle, even if it is over. None before any cycle has ended."""
    setup = queries.setup_of_feeder(connection, feeder)
    if setup is None:
        return None
    [stored] = queries.list_feeders(connection, now, feeder)
    last, last_estimate = (
        read_report(connection, summary.cycle_id) if summary else None
        for summary in (stored.last_cycle, stored.last_estimate)
    )
    if last is None:
        return None
    learned, _ = newest_sound(connection, feeder)
    calibration = learned.calibration if learned else None
    return period_of(read_campaign(connection, setup), last, last_estimate, calibration)
