"""Designed probes against random and most-diverse ones, all under the same limits.

python -m benchmarks.probing.design [--placements N] [--feeders NAME ...]
"""

import argparse

import numpy as np

from benchmarks.probing.campaigns import FEEDERS, SENSORS, random_campaign
from orchestrator.probing.accuracy import expected_accuracy
from orchestrator.probing.check import planned_outputs
from orchestrator.probing.design.optimiser import within
from orchestrator.probing.design.planner import Planner
from orchestrator.probing.situation import Situation

CANDIDATES = 400


def random_probe(planner, random):
    """Uniform within each inverter's capability. Planning scales it down until it is safe."""
    return planner.room.sample(planner.timing.slots, random)


def diverse_probe(planner, random):
    """Part II of the paper: of many safe candidates, those whose voltages lie furthest apart.

    Dropping the unsafe candidates would leave none here, so each is scaled to be safe instead.
    """
    safety = planner.safety
    drawn = planner.room.sample(CANDIDATES, random)
    candidates = np.vstack([within(safety.bounds, row[None]) for row in drawn])
    per_kw, per_kvar = safety.levels.slopes[:, 0], safety.levels.slopes[:, 1]
    voltages = candidates.real @ per_kw + candidates.imag @ per_kvar
    chosen = [np.linalg.norm(voltages, axis=1).argmax()]
    while len(chosen) < planner.timing.slots:
        spread = sum(((voltages - voltages[row]) ** 2).sum(axis=1) for row in chosen)
        spread[chosen] = -1
        chosen.append(spread.argmax())
    return candidates[chosen]


def errors_kw(campaign, random):
    """The expected error with no probe, then with random, diverse and designed probes."""
    situation = Situation.of(campaign)
    planner = Planner(situation)
    probes = random_probe(planner, random), diverse_probe(planner, random), planner.design(seed=0)
    results = [
        expected_accuracy(situation, planned_outputs(situation, planner.plan(probe)))[0]
        for probe in probes
    ]
    return np.array([results[0].unprobed_kw, *(result.probed_kw for result in results)])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--placements", type=int, default=5)
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=list(FEEDERS)[:-1])
    arguments = parser.parse_args()
    print("| Feeder | Sensors | No probe | Random | Diverse | Designed | Gain | Least gain |")
    print("|---|---|--:|--:|--:|--:|--:|--:|")
    for name in arguments.feeders:
        for sensors, uncertainty in SENSORS.items():
            randoms = map(np.random.default_rng, range(arguments.placements))
            errors = np.array(
                [errors_kw(random_campaign(name, r, uncertainty=uncertainty), r) for r in randoms]
            )
            cells = " | ".join(f"{error:.3g}" for error in errors.mean(axis=0))
            gain = 1 - (errors[:, 3] / errors[:, 1]).mean()
            least = 1 - (errors[:, 3] / errors[:, 1:3].min(axis=1)).max()
            print(f"| {name} | {sensors} | {cells} | {gain:.1%} | {least:.1%} |", flush=True)


if __name__ == "__main__":
    main()
