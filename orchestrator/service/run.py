"""The service as a whole: its feeders' runners, and what they share."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import Executor
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from orchestrator.campaign.model import Campaign
from orchestrator.errors import GridprobeError, InputError
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.clock import WallClock
from orchestrator.protocol.link import Link
from orchestrator.protocol.messages import MAX_SLOTS
from orchestrator.protocol.mqtt import MqttLink
from orchestrator.service.events import EventHub
from orchestrator.service.metrics import Metrics
from orchestrator.service.numerics import Numerics
from orchestrator.service.runner import FeederRunner
from orchestrator.service.status import FeederStatus, problems_of, status_of
from orchestrator.service.store.database import Database, database_url
from orchestrator.service.workers import LocalWorkers

MOST_PROBE_SHARE = 0.85  # of the lead


class Service:
    """Use all of it from the event loop that it runs on."""

    def __init__(
        self,
        campaigns: Sequence[Campaign],
        *,
        link: Link,
        database: Database,
        numerics: Numerics,
        clock: WallClock = time.time,
    ) -> None:
        self.database = database
        self.events = EventHub()
        self.metrics = Metrics(self.statuses)
        self.runners = {
            campaign.name: FeederRunner(
                campaign,
                link=link,
                database=database,
                numerics=numerics,
                events=self.events,
                clock=clock,
            )
            for campaign in campaigns
        }

    async def run(self, *, now: bool = False, cycles: int | None = None) -> None:
        """Until cancelled, or until each feeder has seen `cycles` end."""
        try:
            with self.events.watching(self.metrics.observe):
                async with asyncio.TaskGroup() as tasks:
                    for runner in self.runners.values():
                        tasks.create_task(runner.run(now=now, cycles=cycles))
        except* GridprobeError as failures:
            raise _first(failures) from None

    def statuses(self) -> list[FeederStatus]:
        return [status_of(runner) for runner in self.runners.values()]

    def problems(self) -> list[str]:
        """Why the service is unhealthy; empty when it is healthy."""
        return [
            f"{name}: {problem}"
            for name, runner in self.runners.items()
            for problem in problems_of(runner)
        ]


@asynccontextmanager
async def open_service(
    campaigns: Sequence[Campaign],
    broker: Broker,
    data_dir: Path,
    *,
    database: str | None = None,
    executor: Executor | None = None,
) -> AsyncIterator[Service]:
    """A service on a real broker and database, with local worker processes by default."""
    if problems := _unrunnable(campaigns):
        raise InputError(*problems)
    async with AsyncExitStack() as stack:
        executor = executor or stack.enter_context(LocalWorkers.for_feeders(len(campaigns)))
        store = stack.enter_context(Database.open(database_url(data_dir, database)))
        stack.enter_context(store.sole_service())
        link = await stack.enter_async_context(MqttLink(broker))
        yield Service(campaigns, link=link, database=store, numerics=Numerics(executor))


def _unrunnable(campaigns: Sequence[Campaign]) -> list[str]:
    """What makes sense in a campaign for `check` or `estimate`, but could never run on schedule."""
    problems = []
    for index, campaign in enumerate(campaigns):
        name = f"campaign {campaign.name}"
        if any(other.name == campaign.name for other in campaigns[:index]):
            problems.append(f"{name}: name: two campaigns have it. Give each its own.")
        if not campaign.devices:
            problems.append(f"{name}: it has no meters or inverters. Add some.")
        slots = 1 if campaign.slots == "auto" else campaign.slots
        if slots > MAX_SLOTS:
            problems.append(f"{name}: slots: a plan holds {MAX_SLOTS} at most.")
        if slots * campaign.slot_s > MOST_PROBE_SHARE * campaign.cycle_s:
            problems.append(
                f"{name}: {slots} slots of {campaign.slot_s:g} s leave too little of a cycle's "
                f"{campaign.cycle_s:g} s for arming and estimating. Raise dispatch_every_min or "
                "lead_s, or lower slots or slot_s."
            )
    return problems


def _first(error: BaseException) -> BaseException:
    return _first(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error
