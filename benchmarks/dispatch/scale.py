"""Time and peak memory of one cycle's outlook and envelopes, each in a process of its own."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.dispatch.judge import SHARING
from orchestrator import look_ahead
from orchestrator.campaign.starter.starter import starter_campaign
from simulators.plant import Plant
from tests.support import SHARED
from tests.support.cycles import random_probes

FEEDERS = {
    "IEEE 123": ("ieee123/IEEE123Master.dss", 40),
    "IEEE 8500": ("ieee8500/Master.dss", 100),
}
SLOTS = 16


def after_a_cycle(path, inverters):
    campaign = starter_campaign(SHARED / "feeders" / path, inverters=inverters)
    record = Plant(campaign, 0).probe(random_probes(campaign, np.random.default_rng(0), SLOTS))
    return look_ahead(campaign, record.readings)


def measured(period):
    start = time.process_time()
    guidance = period.guidance()
    elapsed_s = time.process_time() - start
    # Not `getrusage`, whose peak a new process inherits from its parent.
    peak_kb = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    return guidance, elapsed_s, int(peak_kb) * 1024 / 1e9


def shared_by(period, sharing):
    """With a band that the idle feeder keeps, and inverters so large that limits bind."""
    campaign = period.campaign
    changes = {
        "envelopes": campaign.envelopes.model_copy(update={"sharing": sharing}),
        "limits": campaign.limits.model_copy(update={"u_min_pu": 0.8, "u_max_pu": 1.15}),
        "inverters": tuple(x.model_copy(update={"kva": 5 * x.kva}) for x in campaign.inverters),
    }
    return replace(period, campaign=campaign.model_copy(update=changes))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--feeder", choices=FEEDERS, action="append")
    for name in parser.parse_args().feeder or FEEDERS:
        period = after_a_cycle(*FEEDERS[name])
        for sharing in SHARING:
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                job = pool.submit(measured, shared_by(period, sharing))
                guidance, elapsed_s, peak_gb = job.result()
            said = guidance.guidance_problem or guidance.assurance.summary
            print(f"{name}, {sharing}: {elapsed_s:.1f} CPU s, {peak_gb:.2f} GB. {said}", flush=True)


if __name__ == "__main__":
    main()
