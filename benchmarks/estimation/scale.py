"""Time and peak memory of one estimate as the feeder grows, each in a process of its own."""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context

import numpy as np

from orchestrator import estimate
from orchestrator.campaign.starter.starter import starter_campaign
from orchestrator.probing.estimation.estimator import estimate_and_learn
from simulators.plant import Plant
from tests.support import SHARED
from tests.support.cycles import random_probes

FEEDERS = {
    "IEEE 123": ("ieee123/IEEE123Master.dss", 40),
    "EPRI Ckt5": ("epri_ckt5/Master_ckt5.dss", 100),
    "IEEE 8500": ("ieee8500/Master.dss", 100),
}
SLOTS = 16


def measured(campaign, readings, learning):
    start = time.process_time()
    if learning:
        result, _ = estimate_and_learn(campaign, readings, at=datetime.now(UTC))
    else:
        result = estimate(campaign, readings)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return result, time.process_time() - start, peak_gb


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder", choices=FEEDERS, action="append")
    parser.add_argument("--learning", action="store_true", help="also update the calibration")
    args = parser.parse_args()
    for name in args.feeder or FEEDERS:
        path, inverters = FEEDERS[name]
        campaign = starter_campaign(SHARED / "feeders" / path, inverters=inverters)
        record = Plant(campaign, 0).probe(random_probes(campaign, np.random.default_rng(0), SLOTS))
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            job = pool.submit(measured, campaign, record.readings, args.learning)
            result, elapsed_s, peak_gb = job.result()
        if not result.good:
            raise SystemExit(f"{name}: {result.reason}")
        inside = [x.p_low_kw <= record.loads[x.bus].real <= x.p_high_kw for x in result.loads]
        print(
            f"{name:10} {len(campaign.grid.nodes)} nodes, {inverters} inverters, "
            f"{result.fit.degrees_of_freedom} values: {elapsed_s:.1f} CPU s, {peak_gb:.2f} GB; "
            f"95% intervals cover {np.mean(inside):.1%} of {len(inside)} loads",
            flush=True,
        )


if __name__ == "__main__":
    main()
