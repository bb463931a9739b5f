"""One exact slot of the 33-bus feeder, beside two other estimators and a floor, in the same run.

The parts of gridprobe's estimate are also timed alone.
"""

import time
from dataclasses import replace
from statistics import median

import orchestrator
from benchmarks.estimation.bare import BareNumpy
from benchmarks.estimation.peers import Pandapower, PowerGridModel
from orchestrator.probing.diagnosis.suspects import suspects
from orchestrator.probing.estimation.estimator import case_of
from orchestrator.probing.estimation.summary import summarise
from tests.support import SHARED

ROUNDS, CALLS = 60, 5


def parts(campaign, readings):
    """`replace` drops what a fit has cached."""
    case = case_of(campaign, readings)
    fit = case.fit()
    return {
        "  taking in the readings": lambda: case_of(campaign, readings),
        "  the fit": case.fit,
        "  the tests for faults": lambda: suspects(case, replace(fit), ()),
        "  error bars and the result": lambda: summarise(replace(fit), ()),
    }


def main():
    case = SHARED / "cases" / "bw33-single-slot-exact"
    campaign = orchestrator.load_campaign(case / "campaign.yaml")
    readings = orchestrator.read_readings(case / "readings.csv")
    pandapower, pgm = Pandapower(campaign), PowerGridModel(campaign, readings)
    pandapower.measure(readings)
    bare = BareNumpy(campaign, readings)
    contenders = {
        "power-grid-model": pgm.estimate,
        "pandapower": pandapower.estimate,
        "bare NumPy, with sigmas": bare.with_sigmas,
        "gridprobe, with error bars": lambda: orchestrator.estimate(campaign, readings),
        **parts(campaign, readings),
    }
    loads = orchestrator.estimate(campaign, readings).loads
    nodes = [campaign.grid.phase_nodes[load.bus][""] for load in loads]
    for name, peer in (("pandapower", pandapower), ("power-grid-model", pgm), ("bare NumPy", bare)):
        gaps_kw = peer.estimate()[nodes].real - [load.p_kw for load in loads]
        print(f"{name} agrees to {abs(gaps_kw).max():.1g} kW")
    ratios = bare.with_sigmas()[1][nodes] / [load.p_sigma_kw for load in loads]
    print(f"Its sigmas agree to {abs(ratios - 1).max():.3%}")

    times_s = {name: [] for name in contenders}
    for _ in range(ROUNDS):  # in turns, so that all meet the same machine
        for name, call in contenders.items():
            for _ in range(CALLS):
                start = time.perf_counter()
                call()
                times_s[name].append(time.perf_counter() - start)
    fastest_s = median(times_s["power-grid-model"])
    for name, each in times_s.items():
        print(f"{name:28} {median(each) * 1e3:6.2f} ms  {median(each) / fastest_s:5.1f} times")


if __name__ == "__main__":
    main()
