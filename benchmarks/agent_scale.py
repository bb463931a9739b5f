"""The real service and many real agents over Mosquitto on loopback, beside bare aiomqtt.

python -m benchmarks.agent_scale [--agents 1000] [--shared-agents 10000]

The agents run in other processes, on devices with no physics. Planning and estimation are stood in
for: this measures the protocol, the agents and the store. A step counts when its write begins.
"""

import argparse
import asyncio
import gc
import multiprocessing
import os
import resource
import socket
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, contextmanager
from pathlib import Path

import aiomqtt
import numpy as np

from benchmarks.idle_agents import serve_agents
from orchestrator.logs import configure_logging
from orchestrator.protocol import messages, topics, wire
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.mqtt import MAX_IN_FLIGHT, MqttLink
from orchestrator.service.report import CycleReport
from orchestrator.service.run import Service
from orchestrator.service.store.cycles import read_cycle
from orchestrator.service.store.database import Database, database_url
from tests.support.brokers import Mosquitto
from tests.support.processes import until
from tests.support.virtual.numerics import QuickNumerics
from tests.support.virtual.world import FEEDER, toy_campaign

SLOTS = 4
ROUNDS = 5
LATE_WAITS = 12
AGENTS_PER_LINK = 1000
NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]


@contextmanager
def in_other_processes(main: Callable[..., None], ids: list[str], *more: object) -> Iterator[None]:
    """One process for each core, with an equal share of the agents."""
    context, cores = multiprocessing.get_context("spawn"), os.cpu_count()
    with ExitStack() as stack:
        for core in range(cores):
            ready = context.Event()
            process = context.Process(target=main, args=(ready, ids[core::cores], *more))
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            assert ready.wait(120), "the agents did not connect"
        yield


def bare_client(broker: Broker, **options: int) -> aiomqtt.Client:
    return aiomqtt.Client(broker.host, broker.port, socket_options=NO_DELAY, **options)


def serve_bare(ready, agents: list[str], broker: Broker) -> None:
    """Each connection answers a plan with a verdict, and reads neither."""
    verdict = wire.encode(messages.Verdict(cycle_id=f"{FEEDER}-20270104T000000Z-000000"))

    async def answer(client: aiomqtt.Client, topic: str) -> None:
        async for message in client.messages:
            if message.payload.startswith(b'{"version":1,"kind":"plan"'):
                await client.publish(topic, verdict, qos=1)

    async def serve() -> None:
        async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
            for agent in agents:
                client = await stack.enter_async_context(bare_client(broker))
                await client.subscribe(topics.commands("bare", agent), qos=1)
                tasks.create_task(answer(client, topics.events("bare", agent)))
            ready.set()

    asyncio.run(serve())


async def bare_exchange_s(broker: Broker, agents: list[str], plan: bytes) -> float:
    """From the first plan sent to the last verdict received."""
    async with bare_client(broker, max_concurrent_outgoing_calls=MAX_IN_FLIGHT) as client:
        client.pending_calls_threshold = len(agents)
        await client.subscribe(topics.all_events("bare"), qos=1)
        began = time.perf_counter()
        sending = asyncio.gather(
            *(client.publish(topics.commands("bare", agent), plan, qos=1) for agent in agents)
        )
        for _ in agents:
            await anext(client.messages)
        took_s = time.perf_counter() - began
        await sending
    return took_s


class Bench:
    """A service whose cycles are started one at a time."""

    def __init__(self, link: MqttLink, database: Database, agents: int, slot_s: float) -> None:
        settings = {"slots": SLOTS, "slot_s": slot_s, "dispatch_every_min": 10_000, "lead_s": 240}
        self.campaign = toy_campaign(agents - 1, **settings)
        self.ids = [device.id for device in self.campaign.devices]
        numerics = QuickNumerics(check_s=0, estimate_s=0)
        self.service = Service([self.campaign], link=link, database=database, numerics=numerics)
        self.runner = self.service.runners[FEEDER]
        self.plan = b""
        send = link.send

        def keeping_a_plan(topic: str, payload: bytes, *, retain: bool = False) -> None:
            if not self.plan and b'"kind":"plan"' in payload:
                self.plan = payload
            send(topic, payload, retain=retain)

        link.send = keeping_a_plan

    async def cycle(self) -> CycleReport:
        await until(lambda: len(self.runner.context.roster.online) == len(self.ids), "the agents")
        await asyncio.sleep(3)  # for the receipts of the last cycle
        with self.service.events.subscribe() as events:
            self.runner.probe_now(by="benchmark")
            while (event := await events.get()).kind != "cycle":
                pass
        return event.report

    def stored_results(self, report: CycleReport) -> dict[str, messages.Result]:
        with self.service.database.transaction() as connection:
            return read_cycle(connection, report.cycle_id).results


def step_s(report: CycleReport, name: str) -> float:
    step = next(step for step in report.timeline if step.step == name)
    return (step.ended_at - step.began_at).total_seconds()


async def own_connections(bench: Bench, broker: Broker) -> None:
    arm_s, bare_s, delays_ms = [], [], []
    with (
        in_other_processes(serve_agents, bench.ids, broker, FEEDER, 1),
        in_other_processes(serve_bare, bench.ids, broker),
    ):
        running = asyncio.create_task(bench.service.run())
        for _ in range(ROUNDS):
            report = await bench.cycle()
            await asyncio.sleep(3)
            bare_s.append(await bare_exchange_s(broker, bench.ids, bench.plan))
            arm_s.append(step_s(report, "arm"))
            start_at, slot_s = report.interval.start_at.timestamp(), report.plan.slot_s
            delays_ms += [
                1000 * abs(step.began_at - start_at - (step.slot - 1) * slot_s)
                for result in bench.stored_results(report).values()
                for step in result.steps
                if step.slot
            ]
            print(f"  {report.status}: arm {arm_s[-1]:.3f} s, bare {bare_s[-1]:.3f} s")
        running.cancel()
    arm, bare = statistics.median(arm_s), statistics.median(bare_s)
    print(f"{len(bench.ids)} agents on their own connections, median of {ROUNDS} rounds")
    print(f"  arm {arm:.3f} s, bare aiomqtt {bare:.3f} s: ratio {arm / bare:.2f} (target 1.5)")
    print(
        f"  {len(delays_ms)} steps: {np.mean(np.array(delays_ms) <= 20):.2%} within 20 ms "
        f"(target 99%); median {np.median(delays_ms):.1f} ms, "
        f"99th percentile {np.percentile(delays_ms, 99):.1f} ms"
    )


async def shared_connections(bench: Bench, broker: Broker) -> None:
    with in_other_processes(serve_agents, bench.ids, broker, FEEDER, AGENTS_PER_LINK):
        running = asyncio.create_task(bench.service.run())
        report = await bench.cycle()
        for _ in range(LATE_WAITS):
            results = await asyncio.to_thread(bench.stored_results, report)
            if len(results) == len(bench.ids):
                break
            await asyncio.sleep(10)
        stored = sum(len(result.samples) for result in results.values())
        running.cancel()
    print(f"{len(bench.ids)} agents, {AGENTS_PER_LINK} to a connection")
    print(f"  {report.status}" + (f": {report.reason}" if report.reason else ""))
    print(
        f"  of {SLOTS * len(bench.ids)} readings, {stored} stored and {len(report.readings)} used"
    )
    print("  " + ", ".join(f"{s.step} {step_s(report, s.step):.1f} s" for s in report.timeline))


async def measure(scenario: Callable, agents: int, slot_s: float) -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Database.open(database_url(Path(folder))) as database,
    ):
        async with MqttLink(broker.address) as link:
            gc.freeze()  # as `open_service` does
            await scenario(Bench(link, database, agents, slot_s), broker.address)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--agents", type=int, default=1000)
    parser.add_argument("--shared-agents", type=int, default=10_000)
    options = parser.parse_args()
    configure_logging("error")
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    if options.agents:
        asyncio.run(measure(own_connections, options.agents, slot_s=1.0))
    if options.shared_agents:  # a few cores stand in for them all, so the slots are longer
        asyncio.run(measure(shared_connections, options.shared_agents, slot_s=8.0))


if __name__ == "__main__":
    main()
