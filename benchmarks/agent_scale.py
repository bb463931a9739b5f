"""The real service and many real agents over Mosquitto on loopback, beside bare aiomqtt.

python -m benchmarks.agent_scale [--agents 1000] [--shared-agents 10000]

The agents run in other processes, on devices with no physics. Planning and estimation are stood in
for: this measures the protocol, the agents and the store. A step counts when it reaches its device.
"""

import argparse
import asyncio
import gc
import multiprocessing
import os
import resource
import statistics
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import psutil

from benchmarks.bare_agents import bare_cycle, serve_bare
from benchmarks.idle_agents import serve_agents
from benchmarks.step_log import SLOT_S, SLOTS, StepLog
from orchestrator.logs import configure_logging
from orchestrator.protocol import messages
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.mqtt import MqttLink
from orchestrator.service.report import CycleReport
from orchestrator.service.run import Service
from orchestrator.service.store.cycles import read_cycle
from orchestrator.service.store.database import Database, database_url
from tests.support.brokers import Mosquitto
from tests.support.processes import until
from tests.support.virtual.numerics import QuickNumerics
from tests.support.virtual.world import FEEDER, toy_campaign

ROUNDS = 10
LATE_WAITS = 12
AGENTS_PER_LINK = 1000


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


def timeliness(errors_ms: list[np.ndarray]) -> str:
    median_ms, p99_ms = np.percentile(errors_ms, [50, 99], method="higher")
    return (
        f"{np.mean(np.array(errors_ms) <= 20):.2%} of {np.size(errors_ms)} within 20 ms, "
        f"median {median_ms:.1f} ms, 99th percentile {p99_ms:.1f} ms"
    )


def cpu_s() -> np.ndarray:
    """The time that a virtual machine was kept waiting by its host, and the time that it ran."""
    times = psutil.cpu_times()
    return np.array([getattr(times, "steal", 0.0), times.user + times.system])


async def own_connections(bench: Bench, broker: Broker) -> None:
    arm_s, bare_s, errors_ms, bare_errors_ms = [], [], [], []
    log = StepLog(bench.ids)
    inverters = np.isin(bench.ids, [inverter.id for inverter in bench.campaign.inverters])
    with (
        in_other_processes(serve_agents, bench.ids, broker, log, FEEDER, 1),
        in_other_processes(serve_bare, bench.ids, broker, log),
    ):
        running = asyncio.create_task(bench.service.run())
        cpu_before_s = cpu_s()
        for _ in range(ROUNDS):
            report = await bench.cycle()
            arm_s.append(step_s(report, "arm"))
            errors_ms.append(log.take_errors_ms(report.interval.start_at.timestamp())[inverters])
            await asyncio.sleep(3)
            exchange_s, start_at = await bare_cycle(broker, bench.ids, bench.plan)
            bare_s.append(exchange_s)
            bare_errors_ms.append(log.take_errors_ms(start_at)[inverters])
            print(
                f"  {report.status}: arm {arm_s[-1]:.3f} s, bare {exchange_s:.3f} s; "
                f"worst step {errors_ms[-1].max():.1f} ms, bare {bare_errors_ms[-1].max():.1f} ms"
            )
        stolen_s, ran_s = cpu_s() - cpu_before_s
        running.cancel()
    arm, bare = statistics.median(arm_s), statistics.median(bare_s)
    print(f"{len(bench.ids)} agents on their own connections, {ROUNDS} rounds")
    print(f"  median arm {arm:.3f} s, bare {bare:.3f} s: ratio {arm / bare:.2f} (target 1.5)")
    print(f"  steps: {timeliness(errors_ms)} (target 99%)")
    print(f"    into a slot: {timeliness([errors[:, :-1] for errors in errors_ms])}")
    print(f"    back to nominal: {timeliness([errors[:, -1] for errors in errors_ms])}")
    print(f"  bare asyncio timers: {timeliness(bare_errors_ms)}")
    print(f"  the host withheld {stolen_s / (stolen_s + ran_s):.0%} of the CPU time asked for")


async def shared_connections(bench: Bench, broker: Broker) -> None:
    log = StepLog(bench.ids)
    with in_other_processes(serve_agents, bench.ids, broker, log, FEEDER, AGENTS_PER_LINK):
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
        asyncio.run(measure(own_connections, options.agents, slot_s=SLOT_S))
    if options.shared_agents:  # a few cores stand in for them all, so the slots are longer
        asyncio.run(measure(shared_connections, options.shared_agents, slot_s=8.0))


if __name__ == "__main__":
    main()
