"""Memory over many compressed cycles: the real service, workers, store, agents and Mosquitto.

python -m benchmarks.service_memory [--cycles 1000]
"""

import argparse
import asyncio
import tempfile
from collections import Counter
from pathlib import Path

import psutil

from orchestrator.campaign.loader import load_campaign
from orchestrator.logs import configure_logging
from orchestrator.service.run import open_service
from tests.support import GRIDPROBE
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, until
from tests.support.small_feeder import write_campaign

MARKS = 10
COMPRESSED = {"slot_s": 0.1, "reply_timeout_s": 0.05, "max_clock_error_s": 0.05}


def resident_mib(*processes: psutil.Process) -> float:
    return sum(process.memory_info().rss for process in processes) / 2**20


async def measure(folder: Path, cycles: int) -> None:
    path = write_campaign(folder, dispatch_every_min=10_000, lead_s=30, **COMPRESSED)
    statuses: Counter[str] = Counter()
    with (
        Mosquitto(folder) as broker,
        Process(folder / "agents", GRIDPROBE, "simulate", path, "--broker", broker.url) as agents,
    ):
        me, others = psutil.Process(), set(psutil.Process().children())
        async with open_service([load_campaign(path)], broker.address, folder) as service:
            (runner,) = service.runners.values()
            running = asyncio.create_task(service.run(now=True))
            print("cycles  service MiB  workers MiB  agents and plant MiB")
            with service.events.subscribe() as events:
                for cycle in range(1, cycles + 1):
                    while (event := await events.get()).kind != "cycle":
                        pass
                    statuses[event.report.status] += 1
                    if cycle % (cycles // MARKS) == 0:
                        workers = resident_mib(*set(me.children()) - others)
                        plant = resident_mib(psutil.Process(agents.pid))
                        print(f"{cycle:6} {resident_mib(me):12.1f} {workers:12.1f} {plant:21.1f}")
                    await until(lambda: runner.cycle is None, "the cycle's end")
                    runner.probe_now(by="benchmark")
            running.cancel()
            await asyncio.wait([running])
    print(dict(statuses))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=1000)
    configure_logging("error")
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(measure(Path(folder), parser.parse_args().cycles))


if __name__ == "__main__":
    main()
