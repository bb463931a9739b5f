"""One dispatch of many 33-bus feeders: `gridprobe run` on a folder, PostgreSQL and Mosquitto.

python -m benchmarks.fleet [--feeders 20 200] [--lead-s-per-feeder 1.2]

The simulated feeders and their agents share the machine, but are not counted. So that one process
can play them all, a probe has six slots, the feeders take turns in 20 groups, and agents watch
their voltage less often than by default.
"""

import argparse
import asyncio
import math
import multiprocessing
import shutil
import tempfile
import time
from collections import Counter
from contextlib import AsyncExitStack, ExitStack
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import psutil
import yaml

from orchestrator.campaign.loader import load_campaign
from orchestrator.logs import configure_logging
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.mqtt import MqttLink
from simulators.agents.drivers import driver_for, limits_for
from simulators.agents.host import Host
from simulators.live import LivePlant
from tests.support import CONFIGS, GRIDPROBE
from tests.support.brokers import Mosquitto
from tests.support.postgres import Postgres
from tests.support.processes import Process, json_lines

EXAMPLE = CONFIGS / "baran-wu-33.yaml"
SLOTS = 6
SUBSTATIONS = 20
CHEAP_AGENT = {"watch_every_s": 2.0}
NOON_S = 12 * 3600.0
LEAST_LEAD_S = 60.0
LONGEST_PERIOD_S = 600_000


@dataclass(frozen=True)
class Cost:
    feeders: int
    service_cpu_s: float
    workers_cpu_s: float
    service_mib: float
    workers_mib: float

    @property
    def cpu_s_each(self) -> float:
        return (self.service_cpu_s + self.workers_cpu_s) / self.feeders

    @property
    def mib_each(self) -> float:
        return (self.service_mib + self.workers_mib) / self.feeders


def write_campaigns(folder: Path, names: list[str], start_at: float, lead_s: float) -> float:
    """With a period of days that puts one dispatch just after `start_at + lead_s`, returned."""
    periods = math.ceil((start_at + lead_s) / LONGEST_PERIOD_S)
    period_s = math.ceil((start_at + lead_s) / periods * 1000) / 1000
    settings = yaml.safe_load(EXAMPLE.read_text())
    settings |= {"dispatch_every_min": period_s / 60, "lead_s": lead_s, "slots": SLOTS}
    folder.mkdir()
    shutil.copy(EXAMPLE.with_name(settings["feeder"]), folder)
    for number, name in enumerate(names):
        own = {"name": name, "group": f"substation-{number % SUBSTATIONS}"}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(settings | own))
    return periods * period_s


def simulate(names: list[str], broker: Broker) -> None:
    async def serve() -> None:
        example = load_campaign(EXAMPLE)
        plants = [
            LivePlant(example.model_copy(update={"name": name}), seed, time_of_cycle=lambda: NOON_S)
            for seed, name in enumerate(names)
        ]
        async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
            for live in plants:
                link = await stack.enter_async_context(MqttLink(broker))
                for device in example.devices:
                    host = Host(
                        feeder=live.campaign.name,
                        agent_id=device.id,
                        driver=driver_for(live, device),
                        limits=limits_for(live, device).model_copy(update=CHEAP_AGENT),
                        link=link,
                        disk={},
                    )
                    tasks.create_task(host.run())

    configure_logging("error")
    asyncio.run(serve())


def watch(service: Process, feeders: int, dispatch: float) -> Cost:
    """CPU time from now until the last report, and the peak of resident memory."""
    parent = psutil.Process(service.pid)

    def cpu_s() -> tuple[float, float]:
        return sum(parent.cpu_times()[:2]), sum(sum(x.cpu_times()[:2]) for x in parent.children())

    before, service_mib, workers_mib = cpu_s(), 0.0, 0.0
    while service.stdout.count("\n") < feeders and time.time() < dispatch:
        time.sleep(1)
        service_mib = max(service_mib, parent.memory_info().rss / 2**20)
        workers_mib = max(workers_mib, sum(x.memory_info().rss for x in parent.children()) / 2**20)
    after = cpu_s()
    return Cost(feeders, after[0] - before[0], after[1] - before[1], service_mib, workers_mib)


def measure(folder: Path, url: str, feeders: int, lead_s: float, startup_s: float) -> Cost:
    names = [f"feeder-{number}" for number in range(feeders)]
    dispatch = write_campaigns(folder / "campaigns", names, time.time() + startup_s, lead_s)
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        spawn = multiprocessing.get_context("spawn")
        plant = spawn.Process(target=simulate, args=(names, broker.address))
        plant.start()
        stack.callback(plant.join)
        stack.callback(plant.kill)
        command = ["run", folder / "campaigns", "--broker", broker.url, "--database", url, "--json"]
        command += ["--data-dir", folder, "--http", "127.0.0.1:0"]
        service = stack.enter_context(Process(folder / "service", GRIDPROBE, *command))
        time.sleep(max(0.0, dispatch - lead_s - time.time()))
        if len(service.logged("feeder_started")) < feeders:
            raise SystemExit(f"Not ready in time; raise --startup-s.\n{service.stderr[-2000:]}")
        cost = watch(service, feeders, dispatch)
        plant_s = sum(psutil.Process(plant.pid).cpu_times()[:2])
    show(json_lines(service.stdout), cost, dispatch, lead_s)
    print(f"  not counted: {plant_s:.0f} s of CPU in the simulator")
    return cost


def show(reports: list[dict], cost: Cost, dispatch: float, lead_s: float) -> None:
    ends = [datetime.fromisoformat(r["finished_at"]).timestamp() for r in reports if r["loads"]]
    last_s = max(ends, default=math.nan) - dispatch + lead_s
    print(
        f"{cost.feeders} feeders: {sum(end < dispatch for end in ends)} had loads before the "
        f"dispatch, the last {last_s:.0f} s into a lead of {lead_s:.0f} s; "
        f"{dict(Counter(report['status'] for report in reports))}\n"
        f"  CPU for each: {cost.cpu_s_each:.2f} s, of which the service process took "
        f"{cost.service_cpu_s / cost.feeders:.3f} s\n"
        f"  memory for each: {cost.mib_each:.1f} MiB; in all, the service process "
        f"{cost.service_mib:.0f} MiB and the workers {cost.workers_mib:.0f} MiB"
    )
    for reason, count in Counter(r["reason"] for r in reports if r["reason"]).most_common(3):
        print(f"  {count} × {reason}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeders", type=int, nargs=2, default=[20, 200])
    parser.add_argument("--lead-s-per-feeder", type=float, default=1.2)
    parser.add_argument("--startup-s", type=float, default=8, help="and 0.08 s for each feeder")
    options, costs = parser.parse_args(), []
    with Postgres() as postgres:
        for feeders in options.feeders:
            lead_s = max(LEAST_LEAD_S, options.lead_s_per_feeder * feeders)
            startup_s = options.startup_s + 0.08 * feeders
            with tempfile.TemporaryDirectory() as folder:
                url = postgres.new_database()
                costs.append(measure(Path(folder), url, feeders, lead_s, startup_s))
    few, many = costs
    added_mib = (many.service_mib - few.service_mib) / (many.feeders - few.feeders)
    print(
        f"For each feeder, {many.feeders} against {few.feeders}: "
        f"CPU time × {many.cpu_s_each / few.cpu_s_each:.2f}, "
        f"memory × {many.mib_each / few.mib_each:.2f}. One more feeder adds {added_mib:.2f} MiB."
    )


if __name__ == "__main__":
    main()
