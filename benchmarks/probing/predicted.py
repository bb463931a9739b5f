"""The standard deviations that `check` predicts, against the errors of simulated cycles.

python -m benchmarks.probing.predicted [--cycles N] [--feeders NAME ...]
"""

import argparse

import numpy as np

from benchmarks.probing.campaigns import FEEDERS, SENSORS, random_campaign, slots_of
from orchestrator import check, estimate
from orchestrator.errors import PowerFlowError
from orchestrator.probing.capability import Capability
from simulators.plant import Plant


def observed_over_predicted(campaign, cycles):
    """For each bus's p and q, and the count of cycles. Each has a newly drawn feeder and loads."""
    noon = Plant(campaign)
    capabilities = {
        each.id: Capability(kva=each.kva, p_kw=noon.nominal_kva(each).real)
        for each in campaign.inverters
    }
    report = check(campaign, capabilities)
    errors = []
    for seed in range(cycles):
        try:
            record = Plant(campaign, seed).probe(slots_of(report.plan))
        except PowerFlowError:
            continue
        result = estimate(campaign, record.readings)
        if result.good:
            errors.append([complex(x.p_kw, x.q_kvar) - record.loads[x.bus] for x in result.loads])
    observed = np.sqrt((np.array(errors).view(float) ** 2).mean(axis=0))
    predicted = np.ravel([(load.probed.p_kw, load.probed.q_kvar) for load in report.loads])
    return observed / predicted, len(errors)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=200)
    parser.add_argument("--feeders", nargs="+", choices=FEEDERS, default=["baran-wu-33", "ieee34"])
    arguments = parser.parse_args()
    print("| Campaign | Estimates | Median | Least | Most | Within 20% |")
    print("|---|--:|--:|--:|--:|--:|")
    for name in arguments.feeders:
        for sensors, uncertainty in SENSORS.items():
            random = np.random.default_rng(0)
            campaign = random_campaign(name, random, uncertainty=uncertainty, slots=8)
            ratios, count = observed_over_predicted(campaign, arguments.cycles)
            cells = " | ".join(f"{ratio:.2f}" for ratio in np.quantile(ratios, [0.5, 0, 1]))
            within = f"{(abs(1 / ratios - 1) <= 0.2).sum()} of {len(ratios)}"
            print(f"| {name}, {sensors} | {count} | {cells} | {within} |", flush=True)


if __name__ == "__main__":
    main()
