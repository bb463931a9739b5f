"""A real HTTP server over a real store, with toy agents and no broker process."""

import asyncio
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass

from orchestrator.service.run import Service
from orchestrator.service.store.database import Database, database_url
from orchestrator.web.contact import Address
from orchestrator.web.server import serving
from simulators.agents.host import Host
from tests.support.processes import until
from tests.support.virtual.broker import MemoryBroker
from tests.support.virtual.devices import RecordingInverter, RecordingMeter
from tests.support.virtual.numerics import QuickNumerics
from tests.support.virtual.world import LIMITS, toy_campaign


@dataclass(frozen=True)
class Served:
    url: str
    token: str
    service: Service
    broker: MemoryBroker

    @property
    def bearer(self):
        return {"Authorization": f"Bearer {self.token}"}


def weekly_campaign(**settings):
    """No scheduled cycle will get in a test's way."""
    return toy_campaign(**{"dispatch_every_min": 7 * 24 * 60, "lead_s": 60} | settings)


def open_database(data_dir, url=None):
    return Database.open(database_url(data_dir, url))


@asynccontextmanager
async def served(data_dir, campaigns=(), *, with_agents=False, url=None):
    broker = MemoryBroker()
    with open_database(data_dir, url) as database:
        service = Service(campaigns, link=broker, database=database, numerics=QuickNumerics())
        hosts = [host for each in campaigns if with_agents for host in toy_hosts(each, broker)]
        tasks = [asyncio.create_task(each.run()) for each in (*hosts, service)]
        try:
            async with serving(service, Address(port=0), data_dir) as endpoint:
                ledgers = [runner.context.ledger for runner in service.runners.values()]
                await until(lambda: all(each.epoch for each in ledgers), "the feeders to start")
                yield Served(endpoint.url, endpoint.token, service, broker)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)


@contextmanager
def served_in_a_thread(data_dir, campaigns=(), **options):
    """For callers that block, such as a browser or a command."""
    started, stop = Future(), Future()

    async def serve():
        async with served(data_dir, campaigns, **options) as site:
            started.set_result(site)
            await asyncio.wrap_future(stop)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(asyncio.run, serve())
        running.add_done_callback(
            lambda _: started.done() or started.set_exception(running.exception())
        )
        try:
            yield started.result()
        finally:
            stop.set_result(None)
        running.result()


def toy_hosts(campaign, broker, **options):
    for device in campaign.devices:
        driver = RecordingInverter() if device in campaign.inverters else RecordingMeter()
        yield Host(
            feeder=campaign.name,
            agent_id=device.id,
            driver=driver,
            limits=LIMITS,
            link=broker,
            disk={},
            **options,
        )
