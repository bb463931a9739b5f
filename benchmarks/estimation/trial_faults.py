"""How often a fault on a trial is named within three cycles.

python -m benchmarks.estimation.trial_faults FOLDER [--trials NAME ...] [--tries N]

The estimator learns a sound first day, and then each fault sets in at a random later hour. A try
counts if the fault is above 5 sigma: it adds over 25 to the chi-square of a fit that ignores it.
"""

import argparse
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.estimation.trials import made
from orchestrator import load_campaign
from orchestrator.campaign.readings.table import read_cycles
from orchestrator.errors import GridprobeError
from orchestrator.probing.backtest import Learner
from orchestrator.probing.estimation.estimator import case_of
from orchestrator.probing.learning.knowledge import Knowledge
from tests.support.lasting_faults import FAULTS

SOUND_CYCLES, WITHIN = 24, 3


def chi_square(campaign, readings, calibration, at):
    try:
        fit = case_of(campaign, readings, None, Knowledge.of(campaign, calibration, at)).fit(4)
    except (GridprobeError, np.linalg.LinAlgError):
        return np.inf
    return fit.chi_square + fit.linear.noise.surprise


def cycles_to_name(campaign, calibration, cycles, fault):
    """None if the fault is too slight to count; infinity if it is not named in time."""
    at, readings = cycles[0]
    sound = chi_square(campaign, readings, calibration, at)
    if chi_square(fault.campaign, fault.spoil(readings), calibration, at) - sound <= 25:
        return None
    learner = Learner(fault.campaign)
    learner.calibration, named = calibration, []
    for count, (at, readings) in enumerate(cycles, start=1):
        named.append(
            [(x.kind, x.subject) for x in learner.estimate(fault.spoil(readings), at).findings]
        )
        if fault.finding in named[-1]:
            return count
    print(f"  missed {fault.finding}: {named}", flush=True)
    return np.inf


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", nargs="+", default=["ieee34", "european-lv"])
    parser.add_argument("--faults", nargs="+", default=list(FAULTS), choices=FAULTS)
    parser.add_argument("--tries", type=int, default=20)
    args = parser.parse_args()
    for name in args.trials:
        trial = made(args.folder, name, 0)
        campaign = load_campaign(trial / "campaign.yaml")
        times, cycles = zip(*read_cycles(trial / "readings.csv").items(), strict=True)
        learner = Learner(campaign)
        for at, readings in zip(times[:SOUND_CYCLES], cycles, strict=False):
            learner.estimate(readings, at)
        for kind in args.faults:
            rng, counts = np.random.default_rng(0), []
            for _ in range(args.tries):
                first = int(rng.integers(SOUND_CYCLES, len(cycles) - WITHIN))
                later = list(zip(times, cycles, strict=True))[first : first + WITHIN]
                fault = FAULTS[kind](campaign, rng)
                counts.append(cycles_to_name(campaign, learner.calibration, later, fault))
            counted = np.array([count for count in counts if count])
            named, at_once = np.isfinite(counted).sum(), (counted == 1).sum()
            print(
                f"| {name} | {kind} | {named} of {len(counted)} | {at_once} at once |", flush=True
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
