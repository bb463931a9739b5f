"""Turns to probe among the feeders of a group, whichever services run them."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa

from orchestrator.service.store.clock import database_time
from orchestrator.service.store.database import insert_if_absent
from orchestrator.service.store.schema import turns


@dataclass(frozen=True)
class Turn:
    """What a feeder asks for. Its instants are on the asker's monotonic clock."""

    group: str
    earliest_s: float
    latest_s: float
    length_s: float


def book(connection: sa.Connection, turn: Turn, monotonic: Callable[[], float]) -> float | None:
    """When the turn starts, or None if the group is busy until too late.

    A booking is never given back, since agents finish a probe even if their service dies.
    """
    insert_if_absent(connection, turns, name=turn.group, busy_until=database_time(connection))
    row = turns.c.name == turn.group
    query = sa.select(turns.c.busy_until).where(row).with_for_update()
    busy_until = connection.execute(query).scalar_one()
    # The database read its clock between these two instants; each use takes the safer one.
    asked_s, now, answered_s = monotonic(), database_time(connection), monotonic()
    start_s = max(turn.earliest_s, answered_s + (busy_until - now).total_seconds())
    if start_s > turn.latest_s:
        return None
    until = now + timedelta(seconds=start_s - asked_s + turn.length_s)
    connection.execute(turns.update().where(row).values(busy_until=until))
    return start_s
