"""The service as a whole: its feeders' runners, and what they share."""

import asyncio
import gc
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import Executor
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.clock import WallClock
from orchestrator.protocol.link import Link
from orchestrator.protocol.mqtt import MqttLink
from orchestrator.service.agents.roster import PollPacer
from orchestrator.service.fleet.campaign_files import CampaignFiles, obstacles
from orchestrator.service.fleet.sharing import Sharing
from orchestrator.service.fleet.supervisor import Supervisor
from orchestrator.service.fleet.workers import LocalWorkers
from orchestrator.service.numerics import Numerics
from orchestrator.service.report import utc
from orchestrator.service.reporting import health
from orchestrator.service.reporting.events import EventHub, HealthEvent
from orchestrator.service.reporting.metrics import Metrics
from orchestrator.service.reporting.notices import Cause, Notice
from orchestrator.service.reporting.status import FeederStatus, status_of
from orchestrator.service.runner.runner import FeederRunner
from orchestrator.service.store.database import Database, StoreError, database_url
from orchestrator.service.store.ledger import Pause, write_pause
from orchestrator.service.store.queries import feeder_names

POLL_FILES_EVERY_S = 1.0
CHECK_HEALTH_EVERY_S = 2.0
SECOND_SERVICE = (
    "Stop that one, give this one its own --data-dir, or let both share a PostgreSQL --database."
)


class Service:
    """The running service: a runner for each feeder, and the store and events that they share.

    Use all of it from the event loop that it runs on.
    """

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
        self._link = link
        self._numerics = numerics
        self._clock = clock
        self._sharing = Sharing(database) if database.shared else None
        new_runner = partial(
            FeederRunner,
            link=link,
            database=database,
            numerics=numerics,
            events=self.events,
            pacer=PollPacer(),
            clock=clock,
        )
        self._supervisor = Supervisor(campaigns, new_runner, link, self._sharing)
        self.runners = self._supervisor.runners
        """Of the feeders that this process runs now. They come and go, so look one up each time."""

    async def run(
        self, *, now: bool = False, cycles: int | None = None, files: CampaignFiles | None = None
    ) -> None:
        """Run every feeder's cycles until cancelled.

        Args:
            now: Start the first cycle once the agents are online, and not on schedule.
            cycles: Return once each feeder has ended this many.
            files: Campaign files to follow as they change.
        """
        async with AsyncExitStack() as stack:
            stack.enter_context(self.events.watching(self.metrics.observe))
            stack.enter_context(self.events.watching(self._supervisor.count))
            if self._sharing:  # a standby must be able to plan the moment it takes over
                await asyncio.gather(
                    *(self._numerics.warm_up() for _ in self._supervisor.campaigns)
                )
                get_logger().info("service_joined", service=self._sharing.name)
                stack.push_async_callback(self._sharing.leave)
            if files:
                stack.callback(asyncio.create_task(self._follow(files)).cancel)
            stack.callback(asyncio.create_task(self._announce_health()).cancel)
            await self._supervisor.run(now=now, cycles=cycles)

    async def set_paused_elsewhere(
        self, feeder: str, paused: bool, *, by: str, reason: str
    ) -> None:
        """Through the store. Its owner then commits no probe, and soon aborts a running one."""
        now = utc(self._clock())
        self.events.control(feeder, now, "pause" if paused else "resume", by, reason)
        pause = Pause(now, reason) if paused else None
        await self.database.run(lambda c: write_pause(c, feeder, pause), write=True)

    def statuses(self) -> list[FeederStatus]:
        of_service = self._notices()
        return [status_of(runner, of_service) for runner in self.runners.values()]

    def status(self, feeder: str) -> FeederStatus | None:
        """None unless this process runs the feeder."""
        runner = self.runners.get(feeder)
        return status_of(runner, self._notices()) if runner else None

    def problems(self) -> list[str]:
        """Why the service is unhealthy; empty when it is healthy."""
        problems = [
            f"{name}: {error.message}"
            for name, runner in self.runners.items()
            for error in health.errors(health.of_runner(runner))
        ]
        problems += [error.message for error in health.errors(self._notices())]
        if not (self.runners or self._link.connected):  # a standby could not take over
            problems.append(str(Cause.NO_BROKER))
        return problems

    def _notices(self) -> list[Notice]:
        return list(health.of_process(self.database, self._sharing))

    async def _announce_health(self) -> None:
        """For an operator who follows the log or the events, and asks nothing."""
        told: dict[str, set[str]] = {}
        while True:
            await asyncio.sleep(CHECK_HEALTH_EVERY_S)
            if self.database.read_problem:  # nothing else may read again before the next cycle
                with suppress(StoreError):
                    await self.database.run(feeder_names)
            of_service = self._notices()
            for name, runner in self.runners.items():
                errors = health.errors([*health.of_runner(runner), *of_service])
                if (causes := {error.cause for error in errors}) == told.get(name, set()):
                    continue
                told[name], problems = causes, tuple(error.message for error in errors)
                if problems:
                    runner.context.log.error("feeder_unhealthy", problems=problems)
                else:
                    runner.context.log.info("feeder_healthy")
                self.events.emit(HealthEvent(feeder=name, at=utc(self._clock()), problems=problems))

    async def _follow(self, files: CampaignFiles) -> None:
        while True:
            await asyncio.sleep(POLL_FILES_EVERY_S)
            await asyncio.to_thread(files.refresh)
            self._supervisor.update(files.campaigns, files.refusals)


@asynccontextmanager
async def open_service(
    campaigns: Sequence[Campaign],
    broker: Broker,
    data_dir: Path,
    *,
    database: str | None = None,
    executor: Executor | None = None,
) -> AsyncIterator[Service]:
    """A service on a real broker and database, as a context manager. Await its `run`.

    Args:
        campaigns: One for each feeder, from `load_campaign`.
        broker: The MQTT broker, from `Broker.at`.
        data_dir: The folder of the SQLite file. It is made if it is missing.
        database: A `postgresql://` or `sqlite:///` URL, in place of that file.
        executor: Where to plan and estimate; by default, on local worker processes.

    Raises:
        InputError: A campaign cannot run on its schedule, or the database cannot be used.
    """
    names = [campaign.name for campaign in campaigns]
    problems = [
        f"campaign {campaign.name}: {obstacle}"
        for index, campaign in enumerate(campaigns)
        for obstacle in obstacles(campaign, names[:index])
    ]
    if problems:
        raise InputError(*problems)
    async with AsyncExitStack() as stack:
        node_counts = [len(campaign.grid.nodes) for campaign in campaigns]
        executor = executor or stack.enter_context(LocalWorkers.for_feeders(node_counts))
        store = stack.enter_context(Database.open(database_url(data_dir, database)))
        stack.enter_context(store.sole_service(SECOND_SERVICE))
        link = await stack.enter_async_context(MqttLink(broker))
        gc.freeze()  # or a collection walks all of SciPy in the middle of arming
        yield Service(campaigns, link=link, database=store, numerics=Numerics(executor))
