"""What an estimate costs once there is something learned: cycle after cycle on a lifelike plant.

python -m benchmarks.cycle.later [--cycles 8]

The feeders and devices are those of `cost growth`. A cycle's time includes packing what it learned
and unpacking it, as the service does.
"""

import argparse
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.cycle.cost import FEEDERS, SLOTS, print_row, write_inputs
from orchestrator import load_campaign
from orchestrator.probing.backtest import Learner
from simulators.plant import Plant
from tests.support.cycles import random_probes

FIRST = datetime(2026, 6, 1, 12, tzinfo=UTC)


def cycles(campaign, count):
    plant, learner, random = Plant(campaign, 0), Learner(campaign), np.random.default_rng(0)
    for number in range(count):
        at = FIRST + number * timedelta(minutes=campaign.dispatch_every_min)
        record = plant.probe(random_probes(campaign, random, SLOTS), at.timestamp())
        began_s = time.process_time()
        estimate = learner.estimate(record.readings, at)
        cpu_s = time.process_time() - began_s
        inside = [x.p_low_kw <= record.loads[x.bus].real <= x.p_high_kw for x in estimate.loads]
        stored_mb = len(learner.calibration.to_bytes()) / 2**20
        findings = ", ".join(finding.kind for finding in estimate.findings)
        yield number + 1, cpu_s, stored_mb, np.mean(inside), estimate.reason or findings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=8)
    count = parser.parse_args().cycles
    print_row("Feeder", "Cycle", "CPU, s", "Learned, MB", "Coverage", "Findings")
    for name in FEEDERS:
        with TemporaryDirectory() as folder:
            write_inputs(name, Path(folder))
            campaign = load_campaign(Path(folder) / "learned.yaml")
        for row in cycles(campaign, count):
            print_row(name, *row)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
