"""A shared trial, run once: what gridprobe knew after each cycle, and what the plant then did."""

import pickle
import sys
from dataclasses import dataclass
from datetime import datetime
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np

from orchestrator import load_campaign
from orchestrator.campaign.readings.table import read_cycles
from orchestrator.probing.backtest import Learner, history_for
from orchestrator.probing.estimation.results import Estimate

TRIALS = Path(__file__).parents[2] / "../shared/trials"
FIRST_HOUR = 24  # the first day is for learning

sys.path.insert(0, str(TRIALS.resolve()))
make_trial = import_module("make_trial")


@dataclass(frozen=True)
class Moment:
    loads_kva: np.ndarray  # by the plant's loads
    source: float


@dataclass(frozen=True)
class Known:
    time: datetime
    estimate: Estimate
    calibration: bytes


@dataclass(frozen=True)
class Recording:
    folder: Path
    hourly_kw: np.ndarray  # by hour and load; the meter history's hours come first
    moments: list[Moment]  # at each cycle
    known: dict[int, Known]  # by hour


def true_plant(name, seed, day):
    """The plant of that draw of the trial, without its inverters."""
    plant = filed_plant(name)
    plant.depart_from_file(np.random.default_rng([seed, day]).spawn(1)[0])
    return plant


def filed_plant(name):
    return make_trial.Plant(TRIALS.resolve().parent / "feeders" / make_trial.TRIALS[name].master)


def recorded(name, work, *, seed, day, probing):
    """From `work`, if it was made before."""
    folder = work / f"{name}-{seed}-{day}-{'probed' if probing else 'unprobed'}"
    truth = _kept(folder / "plant.pickle", lambda: _write_trial(name, folder, seed, day, probing))
    return Recording(folder, *truth, _kept(folder / "known.pickle", lambda: _learn(folder)))


def _kept(path, make):
    if not path.exists():
        path.write_bytes(pickle.dumps(make()))
    return pickle.loads(path.read_bytes())


def _write_trial(name, folder, seed, day, probing):
    moments, hours, hourly_kw = [], [], make_trial.hourly_kw

    class WatchedPlant(make_trial.Plant):
        def solve(self, loads_kva, outputs, source, regulate=False):
            if regulate:  # as at the start of each cycle
                moments.append(Moment(loads_kva, source))
            super().solve(loads_kva, outputs, source, regulate)

    def watched_hours(*arguments):
        hours.extend(found := hourly_kw(*arguments))
        return found

    with patch.multiple(make_trial, Plant=WatchedPlant, hourly_kw=watched_hours):
        make_trial.write(name, make_trial.TRIALS[name], folder, seed, day, probing)
    return hours[0], moments[: make_trial.CYCLES]


def _learn(folder):
    campaign = load_campaign(folder / "campaign.yaml")
    learner = Learner(campaign, history_for(campaign, folder / "meter_history.csv"))
    known = {}
    for hour, (time, readings) in enumerate(sorted(read_cycles(folder / "readings.csv").items())):
        estimate = Estimate(**dict(learner.estimate(readings, time)))
        if hour >= FIRST_HOUR:
            known[hour] = Known(time, estimate, learner.calibration.to_bytes())
    return known
