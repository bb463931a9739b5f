"""The error that `check` forecasts, beside the one that each trial's backtest scores.

python -m benchmarks.probing.forecast FOLDER

FOLDER is as `benchmarks.estimation.trials` leaves it, with its rows "history" and "no-history".
"""

import argparse
import json
from pathlib import Path

from orchestrator import check, load_campaign

TARGET = 0.25


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    print(
        "| Trial | No history | Backtest | Ratio | With history | Backtest | Ratio "
        "| Typical history, ratio | Allocation, ratios | Response | Backtest |"
    )
    print(f"|---{'|--:' * 10}|")
    ratios = []
    for path in sorted(arguments.folder.glob("scores/*-no-history.json")):
        name = path.name.removesuffix("-no-history.json")
        bare = json.loads(path.read_text())
        metered = json.loads(path.with_name(f"{name}-history.json").read_text())
        campaign = load_campaign(arguments.folder / name / "campaign.yaml")
        report = check(campaign)
        history = arguments.folder / name / "meter_history.csv"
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
