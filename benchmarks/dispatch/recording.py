"""A shared trial, run once: what gridprobe knew after each cycle, and what the plant then did."""

import pickle
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.dispatch.judge import taps_of
from benchmarks.shared_trials import DAYS, trials_module
from orchestrator import load_campaign
from orchestrator.campaign.readings.table import read_cycles
from orchestrator.probing.backtest import Learner, history_for
from orchestrator.probing.dispatch.period import Measurement, look_ahead
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.results import Estimate
from tests.support import SHARED

DRAWS = list(enumerate(DAYS))  # the seed and the day
FIRST_HOUR = 23  # a day is for learning; its last cycle guides the first hour that is judged

make_trial = trials_module("make_trial")


@dataclass(frozen=True)
class Moment:
    """The plant at the start of a cycle."""

    loads_kva: np.ndarray  # by the plant's loads
    source: float
    taps: tuple[int, ...] = ()


@dataclass(frozen=True)
class Known:
    """What gridprobe held after a cycle. The estimate is the last good one."""

    time: datetime
    last: Measurement
    calibration: bytes

    def period(self, campaign, start=None):
        """The dispatch period from `start`; by default from the cycle, as in a backtest."""
        calibration = Calibration.from_bytes(self.calibration)
        period = look_ahead(campaign, calibration=calibration, at=start or self.time)
        return replace(period, last=self.last, probed=self.last.at == self.time)


@dataclass(frozen=True)
class Recording:
    folder: Path
    hourly_kw: np.ndarray  # by hour and load; the meter history's hours come first
    moments: list[Moment]  # at each cycle
    known: dict[int, Known]  # by hour


def true_plant(name, draw):
    """The plant of that draw of the trial, without its inverters."""
    plant = filed_plant(name)
    plant.depart_from_file(np.random.default_rng(DRAWS[draw]).spawn(1)[0])
    return plant


def filed_plant(name):
    return make_trial.Plant(SHARED / "feeders" / make_trial.TRIALS[name].master)


def recorded(name, work, draw, *, probing):
    """From `work`, if it was made before."""
    seed, day = DRAWS[draw]
    folder = work / f"{name}-{draw}-{'probed' if probing else 'unprobed'}"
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
            super().solve(loads_kva, outputs, source, regulate)
            if regulate:  # as at the start of each cycle
                moments.append(Moment(loads_kva, source, taps_of(self)))

    def watched_hours(*arguments):
        hours.extend(found := hourly_kw(*arguments))
        return found

    with patch.multiple(make_trial, Plant=WatchedPlant, hourly_kw=watched_hours):
        make_trial.write(name, make_trial.TRIALS[name], folder, seed, day, probing)
    return hours[0], moments[: make_trial.CYCLES]


def _learn(folder):
    campaign = load_campaign(folder / "campaign.yaml")
    learner = Learner(campaign, history_for(campaign, folder / "meter_history.csv"))
    known, last = {}, None
    for hour, (time, readings) in enumerate(sorted(read_cycles(folder / "readings.csv").items())):
        estimate = Estimate(**dict(learner.estimate(readings, time)))
        last = Measurement(estimate, time) if estimate.good else last
        if FIRST_HOUR <= hour < make_trial.CYCLES - 1:
            known[hour] = Known(time, last, learner.calibration.to_bytes())
    return known
