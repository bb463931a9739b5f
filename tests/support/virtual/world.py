"""A service and its agents, with everything between and under them open to inspection."""

import asyncio
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from functools import cache

import numpy as np
import sqlalchemy as sa

from orchestrator.agent.limits import AgentLimits
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.grid.feeder import Feeder, Node, Source
from orchestrator.protocol.clock import monotonic
from orchestrator.service.run import Service
from orchestrator.service.store import schema
from orchestrator.service.store.cycles import read_cycle, report_in
from orchestrator.service.store.database import Database, StoreError
from simulators.agents.host import Host
from simulators.agents.machine import Machine
from tests.support.virtual.broker import Connection, MemoryBroker
from tests.support.virtual.devices import KVA, RecordingInverter, RecordingMeter
from tests.support.virtual.loop import scheduler_on, wall_clock
from tests.support.virtual.numerics import QuickNumerics

MIDNIGHT = datetime(2027, 1, 4, tzinfo=UTC)
FEEDER = "north"
LIMITS = AgentLimits(kva=KVA, max_probe_s=10, min_rest_s=8, watch_every_s=0.3)


def toy_campaign(inverter_count=3, **settings):
    """Cycles start at 10 s, 40 s, ... and probe from about 4 s to 8 s after that."""
    buses = [f"bus-{number}" for number in range(inverter_count + 1)]
    source = Source((0,), np.ones(1, complex), np.zeros((1, 1), complex))
    defaults = {"name": FEEDER, "slots": 4, "dispatch_every_min": 0.5, "lead_s": 20}
    return Campaign(
        feeder="toy.csv",
        grid=Feeder(tuple(Node(bus, "", 11.0) for bus in buses), source, lines=(), loads=()),
        meters=(Meter(id="head", bus=buses[0]),),
        inverters=tuple(
            Inverter(id=f"inv-{number}", bus=bus, kind="battery", kva=KVA, response_s=0.1)
            for number, bus in enumerate(buses[1:], start=1)
        ),
        **defaults | settings,
    )


@cache
def _engine():
    engine = sa.create_engine("sqlite://", poolclass=sa.StaticPool)
    sa.event.listen(engine, "connect", lambda c, _: c.execute("PRAGMA foreign_keys = ON"))
    Database(engine).migrate()
    return engine


def empty_database():
    with _engine().begin() as connection:
        for table in reversed(schema.metadata.sorted_tables):
            connection.execute(table.delete())
    return Database(_engine())


class _MortalDatabase(Database):
    def __init__(self, world, process_run):
        super().__init__(world.database.engine)
        self._world = world
        self._process_run = process_run
        self.shared = False  # leases lapse on the server's clock, which is not virtual

    def transaction(self, *, write=False):
        if self._process_run.over or (write and self._world.store_outages):
            raise StoreError("database or disk is full")
        return super().transaction(write=write)


class ServiceMachine(Machine):
    def __init__(self, world, seed):
        super().__init__(world.broker, world.clock, seed=f"{seed} service")
        self._world = world
        self.service = None

    @property
    def alive(self):
        return self._process_run is not None and not self._process_run.over

    async def _main(self, process_run):
        world = self._world
        self.service = Service(
            [world.campaign],
            link=Connection(process_run.link, world.broker),
            database=_MortalDatabase(world, process_run),
            numerics=world.numerics,
            clock=self.clock,
        )
        with self.service.events.watching(lambda event: process_run.over or world.note(event)):
            await self.service.run(**world.run_options)


class World:
    def __init__(
        self, campaign=None, *, seed=0, start=MIDNIGHT, limits=LIMITS, database=None, **run_options
    ):
        self.campaign = campaign or toy_campaign()
        self.run_options = run_options
        self.clock = wall_clock(start)
        self.broker = MemoryBroker()
        self.database = database or empty_database()
        self.store_outages = 0
        self.numerics = QuickNumerics()
        self.inverters = {device.id: RecordingInverter() for device in self.campaign.inverters}
        self.devices = self.inverters | {m.id: RecordingMeter() for m in self.campaign.meters}
        self.disks = {agent: {} for agent in self.devices}
        self.hosts = {
            agent: Host(
                feeder=self.campaign.name,
                agent_id=agent,
                driver=driver,
                limits=limits,
                link=self.broker,
                disk=self.disks[agent],
                clock=self.clock,
                seed=seed,
            )
            for agent, driver in self.devices.items()
        }
        self.server = ServiceMachine(self, seed)
        self.events = []
        self.zero_at = {}
        """By cycle, the service's time when the true clock read zero."""
        self._news = asyncio.Event()

    @property
    def runner(self):
        return self.server.service.runners[self.campaign.name]

    @asynccontextmanager
    async def running(self):
        with scheduler_on(self.server.clock):
            async with asyncio.TaskGroup() as group:
                machines = [*self.hosts.values(), self.server]
                self.tasks = [group.create_task(machine.run()) for machine in machines]
                await asyncio.sleep(0.1)
                yield self
                for task in self.tasks:
                    task.cancel()
            await asyncio.sleep(0.1)

    def note(self, event):
        self.events.append(event)
        if event.kind == "step":
            self.zero_at.setdefault(event.cycle_id, event.at.timestamp() - monotonic())
        self._news.set()

    async def next_event(self, wanted, within_s=3600):
        seen = len(self.events)
        async with asyncio.timeout(within_s):
            while not (found := list(filter(wanted, self.events[seen:]))):
                seen = len(self.events)
                self._news.clear()
                await self._news.wait()
        return found[0]

    async def next_report(self, kind="cycle"):
        return (await self.next_event(lambda event: event.kind == kind)).report

    async def step(self, name):
        await self.next_event(lambda e: e.kind == "step" and e.step == name and not e.ended)

    async def mid_probe(self):
        """In the second slot, just before its sample."""
        await self.step("probe")
        start_at = self.runner.cycle.report.interval.start_at.timestamp()
        await asyncio.sleep(start_at + 1.5 - self.server.clock())

    def stored(self):
        query = schema.cycles.select().order_by(schema.cycles.c.dispatch_at)
        with self.database.transaction() as connection:
            return [report_in(row)[0] for row in connection.execute(query)]

    def stored_cycle(self, cycle_id):
        with self.database.transaction() as connection:
            return read_cycle(connection, cycle_id)

    def spooled(self):
        return {
            (name.removesuffix(".result"), agent)
            for agent, disk in self.disks.items()
            for name in disk
            if name.endswith(".result")
        }
