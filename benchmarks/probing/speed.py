"""How the CPU time and memory of `plan` and `check` grow with a feeder and its devices.

python -m benchmarks.probing.speed [--feeders NAME ...]

Each runs in a process of its own, with 16 slots, a learned model and an inverter for every 85
nodes. Memory is the peak less what the process held once the feeder was read.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from benchmarks.probing.campaigns import FEEDERS, random_campaign
from orchestrator import check
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.probing.design.planner import plan_probes

NODES_PER_INVERTER = 85


def peak_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(work, name):
    campaign = random_campaign(name, np.random.default_rng(0), slots=16, uncertainty=Uncertainty())
    nodes = len(campaign.grid.nodes)
    inverters = campaign.inverters[: max(round(nodes / NODES_PER_INVERTER), 2)]
    before_mb, before_s = peak_mb(), time.process_time()
    work(campaign.model_copy(update={"inverters": inverters}))
    return nodes, len(inverters), time.process_time() - before_s, peak_mb() - before_mb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    default = ["ieee123", "epri-ckt5", "ieee8500"]
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=default)
    names = parser.parse_args().feeders
    print("| Command | Feeder | Nodes | Inverters | CPU, s | Memory, MB | Power of nodes |")
    print("|---|---|--:|--:|--:|--:|--:|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for command, work in (("plan", plan_probes), ("check", check)):
            before = None
            for name in names:
                nodes, count, cpu_s, mb = pool.submit(measure, work, name).result()
                logs = np.log([nodes, cpu_s, max(mb, 1)])
                powers = () if before is None else (logs - before)[1:] / (logs - before)[0]
                cells = command, name, nodes, count, f"{cpu_s:.1f}", f"{mb:.0f}"
                growth, before = ", ".join(f"{power:.2f}" for power in powers), logs
                print(f"| {' | '.join(map(str, cells))} | {growth} |", flush=True)


if __name__ == "__main__":
    main()
