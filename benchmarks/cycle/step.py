"""One step of a cycle in a process of its own, by whichever gridprobe is on the path.

python step.py estimate|plan|check FOLDER CAMPAIGN [PROFILE]

It uses only what every release has, and prints its figures as JSON.
"""

import cProfile
import json
import sys
import time
from contextlib import nullcontext
from datetime import UTC, datetime
from pathlib import Path
from statistics import fmean

from orchestrator import check, load_campaign, read_readings
from orchestrator.probing.design.planner import plan_probes
from orchestrator.probing.estimation.estimator import estimate_and_learn


def peak_mb():
    """Not `ru_maxrss`, which starts from the parent's."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def accuracy(estimate, calibration, true_kw):
    if not estimate.good:
        sys.exit(estimate.reason)
    errors_kw = [(load.p_kw - true_kw[load.bus], load.p_sigma_kw) for load in estimate.loads]
    return {
        "error_kw": fmean(error**2 for error, _ in errors_kw) ** 0.5,
        "coverage": fmean(abs(error) < 1.96 * sigma for error, sigma in errors_kw),
        "learned_mb": len(calibration.to_bytes()) / 2**20,
    }


def main(step, folder, campaign_file, profile_file=None):
    folder = Path(folder)
    campaign = load_campaign(folder / campaign_file)
    readings = read_readings(folder / "readings.csv")
    work = {
        "estimate": lambda: estimate_and_learn(campaign, readings, at=datetime.now(UTC)),
        "plan": lambda: plan_probes(campaign),
        "check": lambda: check(campaign),
    }[step]
    with cProfile.Profile() if profile_file else nullcontext() as profile:
        began_s = time.process_time()
        result = work()
        figures = {"cpu_s": time.process_time() - began_s, "peak_mb": peak_mb()}
    if profile:
        profile.dump_stats(profile_file)
    if step == "estimate":
        figures |= accuracy(*result, json.loads((folder / "loads.json").read_text()))
    print(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
