"""Which service runs which feeder, on PostgreSQL, within a caller's transaction.

A feeder's lease is one row, so its primary key decides between rivals. The row goes with its
service's, which lapses on the database's clock. A lease only says who should try: it is the
ledger's epoch that keeps a former owner from acting.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from datetime import timedelta

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import insert

from orchestrator.service.store.clock import database_time
from orchestrator.service.store.schema import feeders, leases, services


@dataclass(frozen=True)
class Offer:
    """What a service tells its peers at each renewal of its lease."""

    service: str
    feeders: frozenset[str]
    """Those that it has a campaign for."""
    connected: bool
    """To the broker."""


def renew(connection: sa.Connection, offer: Offer, lease_s: float) -> None:
    row = {
        "expires_at": database_time(connection) + timedelta(seconds=lease_s),
        "feeders": sorted(offer.feeders),
        "connected": offer.connected,
    }
    statement = insert(services).values(name=offer.service, **row)
    connection.execute(statement.on_conflict_do_update(index_elements=["name"], set_=row))
    connection.execute(
        leases.delete().where(
            leases.c.service == offer.service, leases.c.feeder.not_in(offer.feeders)
        )
    )


def evict_lapsed(connection: sa.Connection) -> None:
    lapsed = sa.select(services.c.name).where(services.c.expires_at < database_time(connection))
    unlocked = lapsed.with_for_update(skip_locked=True)  # never wait for a frozen service
    connection.execute(services.delete().where(services.c.name.in_(unlocked)))


def take_free(connection: sa.Connection, offer: Offer) -> frozenset[str]:
    """Try for those that have no lease, and return them."""
    free = offer.feeders - set(connection.scalars(sa.select(leases.c.feeder)))
    if free:  # in one order, so that two takers cannot deadlock
        rows = [{"feeder": feeder, "service": offer.service} for feeder in sorted(free)]
        connection.execute(insert(leases).on_conflict_do_nothing(), rows)
    return free


def hand_over(connection: sa.Connection, offer: Offer, idle: Collection[str]) -> None:
    """Give idle feeders to services that have two fewer, or that have the broker if we do not."""
    if not idle:
        return
    live = sa.select(services.c.name, services.c.feeders).where(
        services.c.name != offer.service,
        services.c.connected,
        services.c.expires_at > database_time(connection),
    )
    peers = {row.name: set(row.feeders) for row in connection.execute(live)}
    held = Counter(connection.scalars(sa.select(leases.c.service)))
    for feeder in sorted(idle):
        able = [peer for peer, offered in peers.items() if feeder in offered]
        heir = min(able, key=held.__getitem__, default=None)
        if heir and (held[heir] + 2 <= held[offer.service] or not offer.connected):
            mine = (leases.c.feeder == feeder) & (leases.c.service == offer.service)
            connection.execute(leases.update().where(mine).values(service=heir))
            held.update({heir: 1, offer.service: -1})


def held_by(connection: sa.Connection, service: str) -> dict[str, bool]:
    """Its feeders, and whether each is paused."""
    query = sa.select(leases.c.feeder, feeders.c.paused_at).where(leases.c.service == service)
    query = query.outerjoin(feeders, feeders.c.name == leases.c.feeder)
    return {row.feeder: row.paused_at is not None for row in connection.execute(query)}


def leave(connection: sa.Connection, service: str) -> None:
    connection.execute(services.delete().where(services.c.name == service))
