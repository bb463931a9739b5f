"""The plant's speed, the demo's first report and errors, and the memory of an agent process.

Usage: python -m benchmarks.simulator
"""

import json
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from orchestrator.campaign.starter.starter import demo_campaign
from orchestrator.protocol.embedded import embedded_broker
from simulators.plant import Plant
from tests.support import GRIDPROBE, SHARED, gridprobe
from tests.support.processes import Process, free_ports, wait_until
from tests.support.small_feeder import write_campaign

FEEDERS = SHARED / "feeders"
IEEE_34 = FEEDERS / "ieee34/ieee34Mod1.dss"
CYCLES, SLOTS = 50, 8


def plant_speed():
    for path in (FEEDERS / "matpower/case33bw.m", IEEE_34, FEEDERS / "ieee123/IEEE123Master.dss"):
        plant = Plant(demo_campaign(path))
        began_s = time.process_time()
        for cycle in range(CYCLES):
            plant.probe([{}] * SLOTS, time_s=1200 * cycle)
        cycle_ms = 1000 * (time.process_time() - began_s) / CYCLES
        print(f"plant, {path.stem}: {cycle_ms:.0f} ms of CPU a cycle of {SLOTS} slots", flush=True)


def demo(folder, *options):
    began_s = time.monotonic()
    command = GRIDPROBE, "demo", "--cycles", 3, "--json", "--http", "127.0.0.1:0", *options
    with Process(folder / "demo", *command) as process:
        wait_until(lambda: process.stdout or not process.running, "the first report")
        first_s = time.monotonic() - began_s
        process.wait()
    cycles = [json.loads(line) for line in process.stdout.splitlines()]
    print(f"demo, {cycles[0]['feeder']}: first report after {first_s:.1f} s")
    for cycle in cycles:
        known = cycle["simulation"]
        errors = (known.get(f"{source}_error_kva") for source in ("estimate", "allocation"))
        print("  {}: RMS error {:.1f} kVA, allocation's {:.1f}".format(cycle["status"], *errors))


def agent_memory(folder):
    campaign, port = write_campaign(folder, slot_s=1), free_ports(4)
    kit = "--sunspec", port, "--pmu", port + 3, "--agent-configs", folder, "--without", "inv-3"
    with (
        embedded_broker() as broker,
        Process(
            folder / "plant", GRIDPROBE, "simulate", campaign, "--broker", broker.url, *kit
        ) as plant,
    ):
        plant.wait_for_log("simulation_started")
        with Process(folder / "agent", GRIDPROBE, "agent", folder / "inv-3.yaml") as agent:
            agent.wait_for_log("broker_connected")
            options = "--broker", broker.url, "--data-dir", folder, "--http", "off", "--json"
            cycle = json.loads(gridprobe("run", campaign, "--now", "--cycles", 1, *options).stdout)
            resident_mb = psutil.Process(agent.pid).memory_info().rss / 1e6
    print(f"agent with SunSpec and a PMU, after a {cycle['status']} cycle: {resident_mb:.0f} MB")


def main():
    plant_speed()
    with TemporaryDirectory() as name:
        agent_memory(Path(name))
        demo(Path(name))
        demo(Path(name), "--feeder", IEEE_34)


if __name__ == "__main__":
    main()
