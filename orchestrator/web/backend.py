"""What the routes work with: the live service, and reads of its store."""

import asyncio
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from functools import lru_cache
from typing import Annotated, TypeVar

import sqlalchemy as sa
from fastapi import Depends, Request

from orchestrator.campaign.model import Campaign
from orchestrator.service.run import Service
from orchestrator.service.store.cycles import read_campaign

READERS = 2
"""However many people watch, cycles keep threads and database connections for themselves."""
CAMPAIGNS_KEPT = 8

T = TypeVar("T")
TrueLoads = Mapping[str, Mapping[str, complex]]
"""A simulation's consumption in kW + j kvar, by cycle id and bus."""


class Backend:
    """The service as the routes see it, with a bound on their use of threads."""

    def __init__(self, service: Service, true_loads: TrueLoads | None = None) -> None:
        self.service = service
        self.simulated = true_loads is not None
        self.true_loads: TrueLoads = {} if true_loads is None else true_loads
        self.closing = asyncio.Event()
        self._readers = asyncio.Semaphore(READERS)
        self._campaign = lru_cache(CAMPAIGNS_KEPT)(self._unpack_campaign)

    def now(self) -> datetime:
        return datetime.now(UTC)

    async def read(self, work: Callable[[sa.Connection], T]) -> T:
        async with self._readers:
            return await self.service.database.run(work)

    async def compute(self, work: Callable[[], T]) -> T:
        """Off the event loop, which a large feeder would hold up."""
        async with self._readers:
            return await asyncio.to_thread(work)

    async def campaign(self, setup: str) -> Campaign:
        return await self.compute(lambda: self._campaign(setup))

    def _unpack_campaign(self, setup: str) -> Campaign:
        with self.service.database.transaction() as connection:
            return read_campaign(connection, setup)


async def _backend_of(request: Request) -> Backend:
    backend: Backend = request.app.state.backend
    return backend


BackendDep = Annotated[Backend, Depends(_backend_of)]
