"""One exact slot of the 33-bus feeder, beside two other estimators in the same run."""

import time
from statistics import median

import orchestrator
from benchmarks.estimation.peers import Pandapower, PowerGridModel
from tests.support import SHARED

ROUNDS, CALLS = 30, 5


def main():
    case = SHARED / "cases" / "bw33-single-slot-exact"
    campaign = orchestrator.load_campaign(case / "campaign.yaml")
    readings = orchestrator.read_readings(case / "readings.csv")
    pandapower, pgm = Pandapower(campaign), PowerGridModel(campaign, readings)
    pandapower.measure(readings)
    contenders = {
        "gridprobe, with error bars": lambda: orchestrator.estimate(campaign, readings),
        "pandapower": pandapower.estimate,
        "power-grid-model": pgm.estimate,
    }
    loads = orchestrator.estimate(campaign, readings).loads
    for name, peer in (("pandapower", pandapower), ("power-grid-model", pgm)):
        by_node, nodes = peer.estimate(), campaign.grid.phase_nodes
        gap_kw = max(abs(by_node[nodes[load.bus][""]].real - load.p_kw) for load in loads)
        print(f"{name} agrees to {gap_kw:.1g} kW")

    times_s = {name: [] for name in contenders}
    for _ in range(ROUNDS):  # in turns, so that all meet the same machine
        for name, call in contenders.items():
            for _ in range(CALLS):
                start = time.perf_counter()
                call()
                times_s[name].append(time.perf_counter() - start)
    ours = median(times_s["gridprobe, with error bars"])
    for name, each in times_s.items():
        print(f"{name:28} {median(each) * 1e3:6.2f} ms  {median(each) / ours:5.2f} times ours")


if __name__ == "__main__":
    main()
