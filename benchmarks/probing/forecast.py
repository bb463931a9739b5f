"""The error that `check` forecasts, beside the one that each trial's backtest scores.

python -m benchmarks.probing.forecast TRIALS SCORES

Both folders are as `benchmarks.estimation.trials` leaves them: TRIALS has a folder NAME-DRAW for
each trial, and SCORES has NAME-DRAW-history.json and NAME-DRAW-no-history.json.
"""

import argparse
import json
from pathlib import Path

from orchestrator import check, load_campaign

TARGET = 0.25


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", type=Path)
    parser.add_argument("scores", type=Path)
    arguments = parser.parse_args()
    print(
        "| Trial | No history | Backtest | Ratio | With history | Backtest | Ratio "
        "| Typical history, ratio | Allocation, ratios | Response | Backtest |"
    )
    print(f"|---{'|--:' * 10}|")
    ratios = []
    for path in sorted(arguments.scores.glob("*-no-history.json")):
        name = path.name.removesuffix("-no-history.json")
        bare = json.loads(path.read_text())
        metered = json.loads(path.with_name(f"{name}-history.json").read_text())
        campaign = load_campaign(arguments.trials / name / "campaign.yaml")
        report = check(campaign)
        history = arguments.trials / name / "meter_history.csv"
        blind = report.forecast
        told = check(campaign, plan=report.plan, meter_history=history).forecast
        ratios.append((blind.error / bare["error"], told.error / metered["error"]))
        cells = [
            name,
            *(f"{blind.error:.0%}", f"{bare['error']:.0%}", f"{ratios[-1][0]:.2f}"),
            *(f"{told.error:.0%}", f"{metered['error']:.0%}", f"{ratios[-1][1]:.2f}"),
            f"{blind.with_history.probed / metered['error']:.2f}",
            f"{blind.without_history.allocation / bare['allocation_error']:.2f}, "
            f"{told.with_history.allocation / bare['history_error']:.2f}",
            *(f"{blind.probed_response_error:.1%}", f"{bare['response_error']:.1%}"),
        ]
        print(f"| {' | '.join(cells)} |", flush=True)
    for kind, each in zip(("no history", "history"), zip(*ratios, strict=True), strict=True):
        within = sum(abs(ratio - 1) <= TARGET for ratio in each)
        print(f"With {kind}, {within} of {len(each)} are within {TARGET:.0%}.")


if __name__ == "__main__":
    main()
