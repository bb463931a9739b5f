"""This process's part in sharing the feeders of one PostgreSQL database."""

import asyncio
import os
import secrets
import socket
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import sqlalchemy as sa

from orchestrator.campaign.model import Campaign
from orchestrator.logs import get_logger
from orchestrator.protocol.clock import monotonic
from orchestrator.service.store import leases
from orchestrator.service.store.database import Database, StoreError

LEASE_SHARE = 1 / 6
"""Of the shortest lead. With one renewal more that is a fifth, and a cycle may start that late."""
LEAST_LEASE_S, MOST_LEASE_S = 1.5, 15.0
RENEWALS = 5  # in the length of a lease


class Sharing:
    """This service's leases on the feeders of a shared database, and their renewal."""

    def __init__(self, database: Database) -> None:
        self.name = f"{socket.gethostname()[:64]}:{os.getpid()}:{secrets.token_hex(2)}"
        self.lease_s = MOST_LEASE_S
        self.held: dict[str, bool] = {}
        """The feeders that were ours at the last renewal, and whether each was paused."""
        self.handed_to_us: set[str] = set()
        """Those of them that another service had just given us."""
        self.problem: str | None = None
        self._database = database
        self._thread = ThreadPoolExecutor(1)  # so that a renewal never queues behind cycles
        self._evict_from_s = 0.0

    @property
    def renew_every_s(self) -> float:
        return self.lease_s / RENEWALS

    def fit_to(self, campaigns: Iterable[Campaign]) -> None:
        fitting_s = [LEASE_SHARE * campaign.effective_lead_s for campaign in campaigns]
        self.lease_s = max(LEAST_LEASE_S, min([*fitting_s, MOST_LEASE_S]))
        self._database.stalled_write_s = self.lease_s

    async def renew(self, feeders: Iterable[str], idle: Collection[str], connected: bool) -> None:
        """Keep or take what we can of `feeders`, and even out the load with the `idle` ones."""
        offer = leases.Offer(self.name, frozenset(feeders), connected)
        may_evict = monotonic() >= self._evict_from_s

        def work(connection: sa.Connection) -> tuple[frozenset[str], dict[str, bool]]:
            leases.renew(connection, offer, self.lease_s)
            if may_evict:
                leases.evict_lapsed(connection)
            free = leases.take_free(connection, offer)
            leases.hand_over(connection, offer, idle)
            return free, leases.held_by(connection, self.name)

        try:
            free, held = await self._database.run(work, write=True, on=self._thread)
        except StoreError as error:
            if self.problem is None:
                get_logger().error("lease_not_renewed", service=self.name, cause=str(error))
            self.problem = str(error)
            # An outage lapses every lease. Let the others renew theirs, and finish their cycles.
            self._evict_from_s = monotonic() + self.lease_s
        else:
            self.handed_to_us = held.keys() - self.held.keys() - free
            self.held, self.problem = held, None

    async def leave(self) -> None:
        """Free our feeders now. If that fails, the lease will lapse."""
        with suppress(StoreError, TimeoutError):
            async with asyncio.timeout(self.lease_s):
                await self._database.run(
                    lambda c: leases.leave(c, self.name), write=True, on=self._thread
                )
