"""The read side of the store. Each query walks an index, so its cost is that of its page."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Generic, TypeVar

import sqlalchemy as sa

from orchestrator.probing.estimation.results import Result
from orchestrator.service.report import CycleStatus, Trigger
from orchestrator.service.store.clock import database_time
from orchestrator.service.store.cycles import POWERS
from orchestrator.service.store.schema import cycles, feeders, leases, loads, services

CURSOR_PATTERN = r"^[0-9]{1,15}-[0-9]{1,18}$"
WITH_ESTIMATE = ("complete", "degraded")
_OUT_OF_TURN = 4
"""A requested cycle can run after one with a later dispatch, though never after this many."""

_SUMMARY = [column for column in cycles.c if column.name != "report"]

Item = TypeVar("Item")


class Consumption(Result):
    p_kw: float
    q_kvar: float
    p_sigma_kw: float
    q_sigma_kvar: float


class CycleSummary(Result):
    """A cycle without its report, from the table's own columns."""

    feeder: str
    cycle_id: str
    dispatch_at: datetime
    status: CycleStatus
    reason: str | None
    trigger: Trigger
    started_at: datetime
    revision: int
    agents_used: int
    measured_at: datetime | None
    age_s: float | None
    valid: bool
    valid_until: datetime
    total: Consumption | None


class HistoryPoint(Result):
    """One load, or the total, in one cycle."""

    cycle_id: str
    dispatch_at: datetime
    status: CycleStatus
    measured_at: datetime | None
    age_s: float | None
    valid: bool
    valid_until: datetime
    load: Consumption | None
    """None where the cycle gave no estimate of it."""


class StoredFeeder(Result):
    """A feeder as the store knows it, whichever service runs it."""

    feeder: str
    owner: str | None
    """The service that holds its lease on a shared database, as host:pid:tag."""
    paused_since: datetime | None
    pause_reason: str | None
    last_cycle: CycleSummary | None
    last_estimate: CycleSummary | None


@dataclass(frozen=True)
class Selection:
    """Which cycles: by default those that have ended. `since` is inclusive, and `until` is not."""

    feeder: str | None = None
    status: CycleStatus | None = None
    since: datetime | None = None
    until: datetime | None = None
    limit: int = 50
    cursor: str | None = None


@dataclass(frozen=True)
class Page(Generic[Item]):
    items: list[Item]
    """Newest dispatch first."""
    next_cursor: str | None


def list_cycles(connection: sa.Connection, wanted: Selection, now: datetime) -> Page[CycleSummary]:
    rows, cursor = _page(connection, sa.select(*_SUMMARY), wanted)
    return Page([_summary(row, now) for row in rows], cursor)


def load_history(
    connection: sa.Connection, wanted: Selection, bus: str | None, now: datetime
) -> Page[HistoryPoint]:
    """Of one bus, or else of all unmetered loads together."""
    query, prefix = sa.select(*_SUMMARY), "total_"
    if bus is not None:
        same = [loads.c[name] == cycles.c[name] for name in ("feeder", "dispatch_at")]
        query = query.outerjoin(loads, sa.and_(*same, loads.c.bus == bus))
        query, prefix = query.add_columns(*(loads.c[name] for name in POWERS)), ""
    rows, cursor = _page(connection, query, wanted)
    points = [HistoryPoint(**_with_age(row, now), load=_consumption(row, prefix)) for row in rows]
    return Page(points, cursor)


def list_feeders(
    connection: sa.Connection, now: datetime, only: str | None = None
) -> list[StoredFeeder]:
    conditions = [cycles.c.status != "running", *(cycles.c.status == s for s in WITH_ESTIMATE)]
    owner = sa.select(services.c.name).join(leases).where(leases.c.feeder == feeders.c.name)
    owner = owner.where(services.c.expires_at > database_time(connection))
    query = sa.select(
        feeders.c.name, owner.scalar_subquery(), feeders.c.paused_at, feeders.c.pause_reason
    )
    query = query.add_columns(*map(_last_started, conditions)).order_by(feeders.c.name)
    if only is not None:
        query = query.where(feeders.c.name == only)
    rows: Sequence[Sequence[Any]] = connection.execute(query).all()
    named = cycles.c.id.in_({row_id for row in rows for row_id in row[4:] if row_id})
    found = connection.execute(sa.select(*_SUMMARY).where(named)).mappings()
    summaries = {row["id"]: _summary(row, now) for row in found}
    return [
        StoredFeeder(
            feeder=name,
            owner=service,
            paused_since=paused_at,
            pause_reason=pause_reason,
            last_cycle=summaries.get(last),
            last_estimate=max(
                (summaries[row_id] for row_id in estimates if row_id in summaries),
                key=lambda cycle: cycle.started_at,
                default=None,
            ),
        )
        for name, service, paused_at, pause_reason, last, *estimates in rows
    ]


def feeder_names(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(sa.select(feeders.c.name).order_by(feeders.c.name)))


def setup_of_feeder(connection: sa.Connection, feeder: str) -> str | None:
    setup: str | None = connection.scalar(
        sa.select(feeders.c.setup).where(feeders.c.name == feeder)
    )
    return setup


def setup_of_cycle(connection: sa.Connection, cycle_id: str) -> str | None:
    setup: str | None = connection.scalar(
        sa.select(cycles.c.setup).where(cycles.c.cycle_id == cycle_id)
    )
    return setup


def cycle_ids_ending(connection: sa.Connection, ending: str, most: int) -> Sequence[str]:
    """The one query here that scans, for a person who types only the end of an id."""
    matches = cycles.c.cycle_id.endswith(ending, autoescape=True)
    return connection.scalars(sa.select(cycles.c.cycle_id).where(matches).limit(most)).all()


def _last_started(condition: sa.ColumnElement[bool]) -> sa.ScalarSelect[Any]:
    newest = (
        sa.select(cycles.c.id, cycles.c.started_at)
        .where(cycles.c.feeder == feeders.c.name, condition)
        .order_by(cycles.c.dispatch_at.desc())
        .limit(_OUT_OF_TURN)
        .correlate(feeders)
        .subquery()
    )
    order = newest.c.started_at.desc(), newest.c.id.desc()
    return sa.select(newest.c.id).order_by(*order).limit(1).scalar_subquery()


def _page(
    connection: sa.Connection, query: sa.Select[Any], wanted: Selection
) -> tuple[Sequence[sa.RowMapping], str | None]:
    """Keyset paging, which neither skips nor repeats a cycle when new ones arrive."""
    status, dispatch_at = cycles.c.status, cycles.c.dispatch_at
    query = query.where(status == wanted.status if wanted.status else status != "running")
    if wanted.feeder is not None:
        query = query.where(cycles.c.feeder == wanted.feeder)
    if wanted.since:
        query = query.where(dispatch_at >= wanted.since)
    if wanted.until:
        query = query.where(dispatch_at < wanted.until)
    dispatch_ms = sa.type_coerce(dispatch_at, sa.BigInteger)
    if wanted.cursor:
        last_ms, last_id = map(int, wanted.cursor.split("-"))
        query = query.where(
            dispatch_ms <= last_ms, (dispatch_ms < last_ms) | (cycles.c.id < last_id)
        )
    query = query.order_by(dispatch_at.desc(), cycles.c.id.desc()).limit(wanted.limit + 1)
    rows = connection.execute(query).mappings().all()
    if len(rows) <= wanted.limit:
        return rows, None
    last = rows[-2]
    return rows[:-1], f"{round(last['dispatch_at'].timestamp() * 1000)}-{last['id']}"


def _summary(row: sa.RowMapping, now: datetime) -> CycleSummary:
    return CycleSummary(**_with_age(row, now), total=_consumption(row, "total_"))


def _with_age(row: sa.RowMapping, now: datetime) -> dict[str, Any]:
    measured_at = row["measured_at"]
    return {str(name): value for name, value in row.items()} | {
        "age_s": measured_at and (now - measured_at).total_seconds(),
        "valid": row["status"] in WITH_ESTIMATE and now < row["valid_until"],
    }


def _consumption(row: sa.RowMapping, prefix: str) -> Consumption | None:
    if row[f"{prefix}p_kw"] is None:
        return None
    return Consumption(**{name: row[prefix + name] for name in POWERS})
