"""The CPU time and memory of `estimate`, `plan` and `check`.

python -m benchmarks.cycle.cost release    # beside 0.1.0, from git history, on IEEE 8500
python -m benchmarks.cycle.cost growth     # as the feeder and its devices grow
python -m benchmarks.cycle.cost profile    # where the time goes on IEEE 8500

Each step runs cold, in a process of its own on one thread, with 16 slots and default PMUs.
"""

import argparse
import csv
import json
import os
import pstats
import subprocess
import sys
import tarfile
from dataclasses import asdict
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from orchestrator import load_campaign
from orchestrator.campaign.starter.starter import starter_campaign
from simulators.plant import Plant
from tests.support import ROOT, SHARED
from tests.support.cycles import random_probes

RELEASE = "04ff0cd"
FEEDERS = {  # an inverter for every 85 nodes
    "IEEE 123": ("ieee123/IEEE123Master.dss", 3),
    "EPRI Ckt5": ("epri_ckt5/Master_ckt5.dss", 40),
    "IEEE 8500": ("ieee8500/Master.dss", 100),
}
STEPS = ("estimate", "plan", "check")
SLOTS, PROFILE_ROWS, RELEASE_RUNS, GROWTH_RUNS = 16, 25, 3, 5


def write_inputs(name, folder):
    """A campaign for each model, and a cycle drawn from the stated one. Gives the nodes."""
    path, count = FEEDERS[name]
    placed = starter_campaign(SHARED / "feeders" / path, inverters=count)
    learned = {
        "name": "cost",
        "feeder": str(placed.feeder),
        "data": "phasor",
        "slots": SLOTS,
        "meters": [each.model_dump(include={"id", "bus"}) for each in placed.meters],
        "inverters": [x.model_dump(include={"id", "bus", "kind", "kva"}) for x in placed.inverters],
    }
    (folder / "learned.yaml").write_text(json.dumps(learned))
    (folder / "stated.yaml").write_text(json.dumps(learned | {"uncertainty": {"load_prior": 0.3}}))
    campaign = load_campaign(folder / "stated.yaml")
    cycle = Plant(campaign, 0).probe(random_probes(campaign, np.random.default_rng(0), SLOTS))
    rows = [asdict(reading) for reading in cycle.readings]
    with (folder / "readings.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, rows[0])
        table.writeheader()
        table.writerows(rows)
    (folder / "loads.json").write_text(json.dumps({k: v.real for k, v in cycle.loads.items()}))
    return len(campaign.grid.nodes)


def measured(step, folder, model, *more, source=ROOT):
    script = Path(__file__).with_name("step.py")
    call = [sys.executable, script, step, folder, f"{model}.yaml", *more]
    environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(call, env=environment, cwd=source))


def print_row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def medians(runs):
    """Of runs in turns, so that all that are compared meet the same machine."""
    return [
        {key: np.median([x[key] for x in each]) for key in each[0]}
        for each in zip(*runs, strict=True)
    ]


def release(folder, steps):
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder / RELEASE, filter="data")
    write_inputs("IEEE 8500", folder)
    heads = "CPU, s", "Times faster", "Peak, MB", "Share", "Error, kW", "Coverage", "Learned, MB"
    print_row("Step", "Code", *heads)
    names = RELEASE, "stated", "learned"
    codes = ("stated", folder / RELEASE), ("stated", ROOT), ("learned", ROOT)
    for step in steps:
        then, *now = medians(
            [measured(step, folder, model, source=source) for model, source in codes]
            for _ in range(RELEASE_RUNS)
        )
        for name, each in zip(names, (then, *now), strict=True):
            cpu_s, peak_mb, *accuracy = each.values()
            ratios = then["cpu_s"] / cpu_s, peak_mb / then["peak_mb"]
            print_row(step, name, cpu_s, ratios[0], round(peak_mb), ratios[1], *accuracy)


def growth(folder, steps):
    folders = [folder / str(number) for number in range(len(FEEDERS))]
    for each in folders:
        each.mkdir()
    nodes = [write_inputs(name, each) for name, each in zip(FEEDERS, folders, strict=True)]
    print_row("", *FEEDERS, "Power of the nodes: fitted", "First to second", "Second to third")
    print_row("Nodes", *nodes)
    for step in steps:
        found = medians([measured(step, x, "learned") for x in folders] for _ in range(GROWTH_RUNS))
        for key in (key for key in ("cpu_s", "peak_mb", "learned_mb") if key in found[0]):
            sizes = [each[key] for each in found]
            x, y = np.log([nodes, sizes])
            print_row(f"{step}, {key}", *sizes, np.polyfit(x, y, 1)[0], *np.diff(y) / np.diff(x))


def profile(folder, steps):
    write_inputs("IEEE 8500", folder)
    for step in steps:
        measured(step, folder, "learned", folder / "profile")
        statistics = pstats.Stats(str(folder / "profile")).sort_stats("cumulative")
        statistics.print_stats("orchestrator", PROFILE_ROWS)


def main():
    runs = {run.__name__: run for run in (release, growth, profile)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", choices=runs)
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        runs[options.run](Path(folder), options.steps)


if __name__ == "__main__":
    main()
