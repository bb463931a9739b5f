"""The CPU time of a whole backtest, beside that of making its trial.

python -m benchmarks.cycle.backtest [--trial iowa]

The backtest is the command that the trials' scorer runs, with meter history and guidance.
"""

import argparse
import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.shared_trials import DAYS, TRIALS, score
from tests.support import GRIDPROBE, SHARED
from tests.support.processes import json_lines


def timed(*call):
    """Its CPU seconds, on one thread, and what it prints."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    printed = subprocess.check_output(call, env=environment, text=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, printed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trial", choices=TRIALS, default="iowa")
    name = parser.parse_args().trial
    with TemporaryDirectory() as folder:
        trial, script = Path(folder), SHARED / "trials" / "make_trial.py"
        making_s, _ = timed(sys.executable, script, name, trial, "--seed=0", f"--day={DAYS[0]}")
        files = trial / "campaign.yaml", trial / "readings.csv"
        history = "--meter-history", trial / "meter_history.csv"
        backtest_s, printed = timed(GRIDPROBE, "backtest", *files, *history, "--json")
        figures = score(trial, json_lines(printed))
    print(f"make_trial.py {making_s:.0f} s, backtest {backtest_s:.0f} s:", end=" ")
    print(f"{backtest_s / making_s:.1f} times")
    print(", ".join(f"{key} {x:.3f}" for key, x in figures.items() if x is not None))


if __name__ == "__main__":
    main()
