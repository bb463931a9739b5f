"""The CPU time of a whole backtest, beside that of making its trial.

python -m benchmarks.cycle.backtest [--trial iowa]

The backtest is the command that the trials' scorer runs, with meter history and guidance.
"""

import argparse
import os
import subprocess
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.estimation.trials import made
from benchmarks.shared_trials import TRIALS, score
from tests.support import GRIDPROBE
from tests.support.processes import json_lines


def children_cpu_s():
    times = os.times()
    return times.children_user + times.children_system


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trial", choices=TRIALS, default="iowa")
    name = parser.parse_args().trial
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with TemporaryDirectory() as folder:
        began_s = children_cpu_s()
        trial = made(Path(folder), name, draw=0)
        making_s = children_cpu_s() - began_s
        call = [GRIDPROBE, "backtest", trial / "campaign.yaml", trial / "readings.csv", "--json"]
        history = "--meter-history", trial / "meter_history.csv"
        printed = subprocess.check_output([*call, *history], text=True)
        backtest_s = children_cpu_s() - began_s - making_s
        figures = score(trial, json_lines(printed))
    print(f"make_trial.py {making_s:.0f} s, backtest {backtest_s:.0f} s:", end=" ")
    print(f"{backtest_s / making_s:.1f} times")
    print(", ".join(f"{key} {x:.3f}" for key, x in figures.items() if x is not None))


if __name__ == "__main__":
    main()
