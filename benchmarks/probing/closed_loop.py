"""Our planner and estimator, in a closed loop with the trials' feeders, loads and instruments.

python -m benchmarks.probing.closed_loop FOLDER [--trials NAME ...] [--draws N ...] [--only KIND]

The trials' own generator runs each draw, with our plans in place of its random probes, and their
own scorer judges the estimates. Finished draws are kept in FOLDER, and all count for safety.
Accuracy is the mean of the draws that have been run both with probes and still.
"""

import argparse
import copy
import csv
import json
import sys
import time
from collections import Counter, defaultdict
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from benchmarks.probing.campaigns import slots_of
from benchmarks.shared_trials import DAYS, TRIALS, score, trials_module
from orchestrator import load_campaign
from orchestrator.campaign.meter_history.reader import read_meter_history
from orchestrator.campaign.readings.reading import Reading
from orchestrator.probing.backtest import Learner
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.planner import Planner
from orchestrator.probing.situation import Situation

MINUTE = 37  # at which the trials stamp each cycle
TOLERANCE_PU = 1e-6


class Loop:
    """Stands between the generator and its plant: it polls, plans, watches and estimates."""

    def __init__(self, folder, seed, probing):
        self.folder, self.probing = folder, probing
        self.start = datetime(2017, 1, 1, tzinfo=UTC) + timedelta(days=DAYS[seed], minutes=MINUTE)
        self.random = np.random.default_rng(seed)
        self.results, self.cycles, self.readings = [], [], []
        self.campaign = self.learner = self.slots = None
        self.hour, self.slots_left = -1, 0

    def run(self, name, seed):
        generator, loop = trials_module("make_trial"), self
        their_loads, their_probes = generator.hourly_kw, generator.probes

        class Plant(generator.Plant):
            def solve(self, loads_kva, outputs, source, regulate=False):
                loop.before_solving(self, super().solve, loads_kva, outputs, source)
                super().solve(loads_kva, outputs, source, regulate)
                loop.after_solving(self, regulate)

        def hourly_kw(plant, trial, first_hour, rng):
            # The same customers with other seconds, for the moment of the poll.
            twin = copy.deepcopy(rng)
            self.polled_kw = their_loads(plant, trial, first_hour, twin)[1]
            twin.random(7)
            return their_loads(plant, trial, first_hour, rng)

        def probes(inverters, hour, rng, _):
            self.estimate()
            self.hour, self.inverters = hour, inverters
            self.slots = their_probes(inverters, hour, rng, False)
            self.nominal, self.planned = dict(self.slots[0]), False
            return self.slots

        tee = SimpleNamespace(writer=self.writer)
        with patch.multiple(generator, Plant=Plant, hourly_kw=hourly_kw, probes=probes, csv=tee):
            generator.write(name, generator.TRIALS[name], self.folder, seed, DAYS[seed])
        self.estimate()

    def writer(self, file, **options):
        rows = csv.writer(file, **options)

        def writerow(row):
            rows.writerow(row)
            if self.slots:
                _, slot, device, bus, phase, *values = row
                numbers = (float(value) if value else None for value in values)
                self.readings.append(Reading(slot, bus, phase, *numbers, device))

        return SimpleNamespace(writerow=writerow)

    @property
    def now(self):
        return self.start + timedelta(hours=self.hour)

    def estimate(self):
        """The cycle that has just been read; or before the first, set up."""
        if self.readings:
            result = self.learner.estimate(self.readings, self.now)
            self.results.append(json.loads(result.model_dump_json()))
            self.readings = []
        elif self.learner is None:
            self.campaign = load_campaign(self.folder / "campaign.yaml")
            history = read_meter_history(self.campaign, self.folder / "meter_history.csv")
            self.learner = Learner(self.campaign, history)
            self.biases_pu = {
                x.id: self.random.normal(0, x.u_bias_pu, 3) for x in self.campaign.inverters
            }

    def before_solving(self, plant, solve, loads_kva, outputs, source):
        if self.probing and not self.planned:
            polled_kw = self.polled_kw(self.hour)[-1]
            polled_kva = polled_kw + 1j * (loads_kva.imag + 0.15 * (polled_kw - loads_kva.real))
            solve(polled_kva, self.nominal, source + self.random.normal(0, 5e-4), True)
            self.plan(plant)
        elif self.slots_left:
            solve(loads_kva, self.nominal, source)
            self.unprobed_pu = self.u_pu(plant)

    def plan(self, plant):
        capabilities = {}
        for x in self.inverters:
            u_pu = abs(plant.voltages(x["bus"], x["nodes"]))
            u_pu += self.biases_pu[x["id"]][: len(u_pu)]
            nominal_kw = self.nominal[x["id"]].real
            capabilities[x["id"]] = Capability(kva=x["kva"], p_kw=nominal_kw, u_pu=tuple(u_pu))
        self.learner.catch_up(self.now)
        began_s = time.process_time()
        calibration = self.learner.calibration
        planner = Planner(
            Situation.of(self.campaign, capabilities, calibration=calibration, at=self.now)
        )
        plan = planner.plan(planner.design(int(self.now.timestamp())))
        for slot, setpoints in zip(self.slots, slots_of(plan), strict=True):
            slot.update(setpoints)
        self.planned, self.slots_left, self.last_rise_pu = True, plan.slots, 0.0
        costs = plan.model_dump(include={"curtailed_kwh", "cycled_kwh"})
        facts = {
            "plan_s": time.process_time() - began_s,
            "moving": len(plan.schedules),
            "one_sided": bool(plan.one_sided_since),
            "margin_note": any("u_margin_pu" in note for note in plan.notes),
        }
        self.cycles.append(defaultdict(float, costs | facts))

    def after_solving(self, plant, regulated):
        if regulated or not self.slots_left:
            return
        self.slots_left -= 1
        limits, still, cycle = self.campaign.limits, self.unprobed_pu, self.cycles[-1]
        rise = self.u_pu(plant) - still
        spare = np.where(rise > 0, limits.u_max_pu - still, still - limits.u_min_pu)
        found = {
            "share": abs(rise) / np.maximum(spare, limits.u_margin_pu),
            "past_margin_pu": abs(rise) - np.maximum(spare + limits.u_margin_pu, 0),
            "further_out_pu": abs(rise) * (spare < 0),
            "past_limit_pu": (abs(rise) - spare) * (spare >= 0),
            "step_pu": np.maximum(abs(rise - self.last_rise_pu), abs(rise)),
            "outside_pu": np.maximum(still - limits.u_max_pu, limits.u_min_pu - still),
        }
        self.last_rise_pu = rise
        for name, values in found.items():
            cycle[name] = max(cycle[name], float(values.max()))

    def u_pu(self, plant):
        """Of every live phase, by OpenDSS."""
        u_pu = np.array(plant.dss.Circuit.AllBusMagPu())
        if not hasattr(self, "live"):
            self.live = u_pu > 0.5
        return u_pu[self.live]


def run_draw(root, name, seed, probing):
    folder = root / f"{name}-{seed}-{'probes' if probing else 'still'}"
    if not (folder / "outcome.json").exists():
        loop = Loop(folder.resolve(), seed, probing)
        loop.run(name, seed)
        figures = score(folder, loop.results)
        outcome = {"name": name, "probing": probing, "score": figures, "cycles": loop.cycles}
        (folder / "outcome.json").write_text(json.dumps(outcome))
        print(folder.name, trials_module("score_trial").in_words(figures), file=sys.stderr)


def table(heading, columns, rows):
    print(f"| {heading} | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for label, cell in rows.items():
        print(f"| {label} | {' | '.join(map(cell, columns))} |")
    print()


def report(root):
    by_folder = {x.parent.name: json.loads(x.read_text()) for x in root.glob("*/outcome.json")}
    outcomes = list(by_folder.values())
    draws = Counter(folder.rpartition("-")[0] for folder in by_folder)
    paired = [x for folder, x in by_folder.items() if draws[folder.rpartition("-")[0]] == 2]
    names = [name for name in TRIALS if any(x["name"] == name for x in outcomes)]

    def scored(key, probing=True, form=".1%"):
        def cell(name):
            found = [
                x["score"][key] for x in paired if (x["name"], x["probing"]) == (name, probing)
            ]
            return format(np.mean(found), form) if found else "–"

        return cell

    def counted(summary, key, form):
        def cell(name):
            found = [c[key] for x in outcomes if x["name"] == name for c in x["cycles"]]
            return format(summary(np.array(found)), form) if found else "–"

        return cell

    accuracy = {
        "Load allocation": scored("allocation_error"),
        "Meter history": scored("history_error"),
        "gridprobe, no probes": scored("error", probing=False),
        "gridprobe, probes": scored("error"),
        "Good estimates": scored("good"),
        "Loads in their 95% interval": scored("coverage"),
        "Response error: feeder file": scored("file_response_error"),
        "Response error: no probes": scored("response_error", probing=False),
        "Response error: probes": scored("response_error"),
        "Responses in their interval: no probes": scored("response_coverage", probing=False),
        "Responses in their interval: probes": scored("response_coverage"),
    }
    table("RMS error of a load, as a share of its mean", names, accuracy)

    def beyond(key):
        return counted(lambda x: (x > TOLERANCE_PU).sum(), key, "d")

    safety = {
        "Cycles": counted(len, "moving", "d"),
        "That began with a voltage outside the limits": beyond("outside_pu"),
        "That probed": counted(np.count_nonzero, "moving", "d"),
        "That probed on one side": counted(np.count_nonzero, "one_sided", "d"),
        "That took a voltage past its limit and margin": beyond("past_margin_pu"),
        "That took one further out, where it began outside": beyond("further_out_pu"),
        "That took one past its limit, within the margin": beyond("past_limit_pu"),
        "Furthest that one was taken further out, pu": counted(np.max, "further_out_pu", ".5f"),
        "Most of a voltage's allowance for lost agents taken": counted(np.max, "share", ".0%"),
        "Whose plan had the margin's note": counted(np.count_nonzero, "margin_note", "d"),
        "Largest step, pu": counted(np.max, "step_pu", ".4f"),
        "Curtailed in a cycle, kWh": counted(np.mean, "curtailed_kwh", ".3f"),
        "Cycled in a cycle, kWh": counted(np.mean, "cycled_kwh", ".3f"),
        "CPU time of a plan, s": counted(np.mean, "plan_s", ".2f"),
    }
    table("In OpenDSS", names, safety)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--trials", nargs="*", choices=TRIALS, default=TRIALS)
    parser.add_argument("--draws", nargs="+", type=int, choices=range(len(DAYS)), default=range(3))
    parser.add_argument("--only", choices=("probes", "still"), help="by default, both")
    arguments = parser.parse_args()
    for name in arguments.trials:
        for seed in arguments.draws:
            for kind in [arguments.only] if arguments.only else ["probes", "still"]:
                run_draw(arguments.folder, name, seed, kind == "probes")
    report(arguments.folder)


if __name__ == "__main__":
    main()
