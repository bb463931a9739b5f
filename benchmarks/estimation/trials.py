"""The estimator on the trials: real customers' loads and data-sheet instruments.

python -m benchmarks.estimation.trials FOLDER [--trials NAME ...] [--draws N ...] [--rows ROW ...]

Each trial is made and scored by the scripts in ../shared/trials, with no setting changed. Trials
and scores are kept in FOLDER, so that a run can be resumed; delete scores/ after a change of code.
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import fmean

from threadpoolctl import threadpool_limits

from benchmarks.shared_trials import DAYS, TRIALS, score
from orchestrator import load_campaign
from orchestrator.campaign.readings.table import read_cycles
from orchestrator.probing.backtest import Learner, history_for
from tests.support import SHARED

ROWS = {  # whether it probes, and whether it has meter history
    "history": (True, True),
    "no-history": (True, False),
    "no-probes": (False, True),
    "neither": (False, False),
}
FIGURES = ("good", "coverage", "u_coverage", "false_findings", "cpu_s")
FIGURES += ("response_error", "file_response_error", "response_coverage")


def made(folder, name, draw, probing=True):
    trial = folder / f"{name}-{draw}{'' if probing else '-still'}"
    if not (trial / "truth.json").exists():
        options = ["--seed", str(draw), "--day", str(DAYS[draw]), *["--no-probes"] * (not probing)]
        script = SHARED / "trials" / "make_trial.py"
        subprocess.run([sys.executable, script, name, trial, *options], check=True)
    return trial


def scored(folder, name, draw, row):
    kept = folder / "scores" / f"{name}-{draw}-{row}.json"
    if not kept.exists():
        probing, with_history = ROWS[row]
        trial = made(folder, name, draw, probing)
        campaign, cycles = (
            load_campaign(trial / "campaign.yaml"),
            read_cycles(trial / "readings.csv"),
        )
        began_s = time.process_time()
        history = history_for(campaign, trial / "meter_history.csv" if with_history else None)
        learner = Learner(campaign, history)
        results = [learner.estimate(x, at).model_dump(mode="json") for at, x in cycles.items()]
        cpu_s = time.process_time() - began_s
        figures = score(trial, results) | {"cpu_s": cpu_s}
        figures["ratio"] = (
            figures["error"] / figures[f"{'history' if with_history else 'allocation'}_error"]
        )
        kept.parent.mkdir(exist_ok=True)
        kept.write_text(json.dumps(figures))
        loads = [
            {"time": x["time"], "loads": x["loads"], "findings": x["findings"]} for x in results
        ]
        (trial / f"estimates-{row}.json").write_text(json.dumps(loads))
    return json.loads(kept.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", nargs="+", default=TRIALS, choices=TRIALS)
    parser.add_argument("--draws", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--rows", nargs="+", default=list(ROWS), choices=ROWS)
    args = parser.parse_args()
    print("| Trial | Row | Ratio | By draw | error |", " | ".join(FIGURES), "|")
    for row in args.rows:
        for name in args.trials:
            draws = [scored(args.folder, name, draw, row) for draw in args.draws]
            ratio, *means = (fmean(x[key] for x in draws) for key in ("ratio", "error", *FIGURES))
            each = ", ".join(f"{x['ratio']:.2f}" for x in draws)
            figures = " | ".join(f"{mean:.3f}" for mean in means)
            print(f"| {name} | {row} | {ratio:.3f} | {each} | {figures} |", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
