"""Designed probes against random and most-diverse ones, all under the same limits.

python -m benchmarks.probing.design [--trials N] [--feeders NAME ...] [--cases NAME ...]
"""

import argparse

import numpy as np

from benchmarks.probing.campaigns import FEEDERS, SENSORS, SHARED, random_campaign
from orchestrator import load_campaign
from orchestrator.probing.assessment.accuracy import expected_accuracy
from orchestrator.probing.design.optimiser import within
from orchestrator.probing.design.planner import Planner, planned_outputs
from orchestrator.probing.situation import Situation

CANDIDATES = 400
CASES = [
    *(f"bw33-{data}-{kind}" for kind in ("exact", "field") for data in ("phasor", "magnitude")),
    *("bw33-meshed-exact", "bw33-phasor-pmu", "bw33-magnitude-meter"),
    *("case69-phasor-field", "case69-magnitude-field", "ieee34-phasor-pmu"),
]


def random_probe(planner, random):
    """Uniform within each inverter's capability. Planning scales it down until it is safe."""
    return planner.feasible.sample(planner.timing.slots, random)


def diverse_probe(planner, random):
    """Part II of the paper: of many safe candidates, those whose voltages lie furthest apart.

    Dropping the unsafe candidates would leave none here, so each is scaled to be safe instead.
    """
    safety = planner.safety
    drawn = planner.feasible.sample(CANDIDATES, random)
    candidates = np.vstack([within(safety.limits.bounds, row[None]) for row in drawn])
    per_kw, per_kvar = (
        safety.limits.levels.sensitivities[:, 0],
        safety.limits.levels.sensitivities[:, 1],
    )
    voltages = candidates.real @ per_kw + candidates.imag @ per_kvar
    chosen = [np.linalg.norm(voltages, axis=1).argmax()]
    while len(chosen) < planner.timing.slots:
        spread = sum(((voltages - voltages[row]) ** 2).sum(axis=1) for row in chosen)
        spread[chosen] = -1
        chosen.append(spread.argmax())
    return candidates[chosen]


def errors_kw(campaign, seed):
    """The expected error with no probe, then with random, diverse and designed probes."""
    situation = Situation.of(campaign)
    planner, random = Planner(situation), np.random.default_rng(seed)
    designed = planner.design(seed).probe
    probes = random_probe(planner, random), diverse_probe(planner, random), designed
    results = [
        expected_accuracy(situation, planned_outputs(situation, planner.plan(probe)))[0]
        for probe in probes
    ]
    return np.array([results[0].unprobed_kw, *(result.probed_kw for result in results)], float)


def print_row(label, campaigns):
    """Mean errors; the mean gain over random; the least gain over the better baseline."""
    errors = np.array([errors_kw(campaign, seed) for seed, campaign in enumerate(campaigns)])
    cells = " | ".join(f"{error:.3g}".replace("nan", "–") for error in errors.mean(axis=0))
    gain = 1 - (errors[:, 3] / errors[:, 1]).mean()
    least = 1 - (errors[:, 3] / errors[:, 1:3].min(axis=1)).max()
    print(f"| {label} | {cells} | {gain:.1%} | {least:.1%} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3)
    parser.add_argument("--feeders", nargs="*", choices=FEEDERS, default=list(FEEDERS)[:-2])
    parser.add_argument("--cases", nargs="*", default=CASES)
    arguments = parser.parse_args()
    print("| Campaign | No probe | Random | Diverse | Designed | Gain | Least gain |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    seeds = range(arguments.trials)
    for name in arguments.feeders:
        for sensors, uncertainty in SENSORS.items():
            campaigns = [
                random_campaign(name, np.random.default_rng(seed), uncertainty=uncertainty)
                for seed in seeds
            ]
            print_row(f"{name}, {sensors}", campaigns)
    for name in arguments.cases:
        print_row(name, [load_campaign(SHARED / "cases" / name / "campaign.yaml")] * len(seeds))


if __name__ == "__main__":
    main()
