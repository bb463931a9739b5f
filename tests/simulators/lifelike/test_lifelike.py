"""The lifelike plant against figures measured on public recordings."""

import re

import numpy as np
import pytest
from scipy.stats import kurtosis

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.meter_history.reader import read_meter_history
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.errors import InputError
from orchestrator.grid.feeder import GROUND, Feeder, Load
from simulators.lifelike.customers import Customers
from simulators.lifelike.loads import LifelikeLoads
from simulators.lifelike.meter_history import CustomerMeters, holds_only_simulated
from simulators.lifelike.sky import Sky
from simulators.lifelike.source import WanderingSource
from simulators.plant import Plant
from tests.support.plants import trio

DAY_S = 86400
SOME_DAY_S = 20_000 * DAY_S
LAGS_S = (1, 2, 8, 30)


@pytest.fixture
def measured(shared):
    """The rows of the field's table of RMS changes, as shares of the mean."""
    rows = re.findall(r"^\| ([^|]+) \|(.*%.*)$", (shared / "FIELD.md").read_text(), re.MULTILINE)
    return {name: [float(x) / 100 for x in re.findall(r"([\d.]+)%", row)] for name, row in rows}


def assert_within(factor, ours, theirs):
    ratios = np.divide(ours, theirs)
    assert ((1 / factor < ratios) & (ratios < factor)).all(), ratios


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def changes(by_second):
    return [rms(by_second[lag:] - by_second[:-lag]) / by_second.mean() for lag in LAGS_S]


def learned():
    return trio(uncertainty=Uncertainty())


def test_houses_move_within_seconds_as_measured_ones_do(measured):
    houses = {"One house": 1, "5 houses": 5, "20 houses": 20, "100 houses": 100}
    mean_kw = np.repeat(0.6 * np.array(list(houses.values())), 150)
    buses = tuple(map(str, range(len(mean_kw))))
    feeder = Feeder((), None, (), tuple(Load(bus, 0, GROUND, 1, 0, 1) for bus in buses))
    steady = MeterHistory(buses, np.array([DAY_S]), DAY_S, mean_kw[None])
    rng = np.random.default_rng(0)
    loads = LifelikeLoads(feeder, Sky(rng), rng, steady)
    p_kw = np.array([loads.at(0), *(loads.at(second, 1) for second in range(1215))]).real
    for name, group in zip(houses, np.hsplit(p_kw, len(houses)), strict=True):
        ahead = rms(group[:16].mean(axis=0) - group[16:].mean(axis=0)) / group.mean()
        assert_within(1.5, [*changes(group), ahead], measured[name])
    steps_kw = np.sort(abs(np.diff(p_kw[:, :150], axis=0)).ravel())
    assert_within(1.5, (steps_kw > 0.2).mean(), 0.0023)
    assert (steps_kw[-len(steps_kw) // 100 :] ** 2).sum() > 0.99 * (steps_kw**2).sum()
    assert p_kw.min() > 0


def test_sunlight_moves_in_a_cloudy_hour_as_measured_and_not_in_a_clear_one(measured):
    sky = Sky(np.random.default_rng(0))
    noons_s = SOME_DAY_S + DAY_S * (np.arange(200) + 0.5)
    cloudy, clear = (
        sky.sunlight(np.arange(200)[:, None] + noons_s[sky.cloudiness(noons_s) == level])
        for level in (1, 0)
    )
    assert_within(1.5, changes(cloudy), measured["Sunlight, in a cloudy hour"])
    assert changes(clear)[0] < 1e-3


def test_a_year_of_hours_is_as_hard_to_guess_as_real_transformers_are():
    rng = np.random.default_rng(0)
    customers = Customers(rng.lognormal(np.log(12), 0.6, 60), rng)
    p_kw = np.array([customers.mean_kw(SOME_DAY_S + 3600 * hour) for hour in range(8760)])
    mean_kw, total_kw = p_kw.mean(axis=0), p_kw.sum(axis=1, keepdims=True)
    usual_kw = np.tile(p_kw.reshape(365, 24, -1).mean(axis=0), (365, 1))
    guesses = [
        mean_kw,
        mean_kw * total_kw / mean_kw.sum(),
        usual_kw * total_kw / usual_kw.sum(axis=1, keepdims=True),
    ]
    misses = [np.median(np.sqrt((((p_kw - x) / mean_kw) ** 2).mean(axis=0))) for x in guesses]
    assert_within(1.25, misses, [0.52, 0.43, 0.35])
    departures = p_kw / mean_kw - 1
    between = np.corrcoef(departures.T)[np.triu_indices(60, 1)].mean()
    hour_to_hour = (departures[1:] * departures[:-1]).mean() / departures.var()
    peakedness = np.median(kurtosis(p_kw, fisher=False))
    assert_within(1.25, [between, hour_to_hour, peakedness], [0.37, 0.8, 5.5])


def test_the_source_moves_by_4e_4_in_ten_seconds():
    source = WanderingSource(Uncertainty(), np.random.default_rng(0))
    scales = [source.at(time_s, 10) for time_s in range(0, 10_000, 10)]
    assert rms(np.diff(scales)) == pytest.approx(4e-4, rel=0.15)


def test_meter_history_comes_late_with_gaps_and_agrees_with_the_loads(tmp_path):
    campaign = learned()
    plant = Plant(campaign, seed=1)
    meters = CustomerMeters(plant, seed=1)
    meters.deliver(tmp_path, SOME_DAY_S + 3600)
    history = read_meter_history(campaign, tmp_path)
    assert (len(history.ends_s), history.ends_s[-1]) == (28 * 24, SOME_DAY_S - DAY_S)
    assert 0 < np.isnan(history.p_kw).mean() < 0.03
    assert holds_only_simulated(tmp_path)

    hour = [plant.loads.at(history.ends_s[-1] - ago_s).real for ago_s in range(15, 3600, 30)]
    read_kw = history.p_kw[-1, [history.buses.index(x.bus) for x in campaign.grid.loads]]
    assert np.nanmax(abs(read_kw / np.mean(hour, axis=0) - 1)) < 0.06

    meters.deliver(tmp_path, SOME_DAY_S + DAY_S)
    assert read_meter_history(campaign, tmp_path).ends_s[-1] == SOME_DAY_S
    (tmp_path / "real.csv").touch()
    assert not holds_only_simulated(tmp_path)


def test_recorded_loads_come_round_at_the_same_hour_of_the_week_and_gaps_are_filled():
    p_kw = 100.0 + np.arange(9 * 24)[:, None]
    p_kw[30] = np.nan
    recorded = MeterHistory(("9",), SOME_DAY_S + 3600 * np.arange(1, 217), 3600, p_kw)
    plant = Plant(learned(), loads=recorded)
    row = [load.bus for load in plant.campaign.grid.loads].index("9")

    def played_kw(hour):
        return plant.loads.mean_kva(SOME_DAY_S + 3600 * hour)[row].real

    assert [played_kw(hour) for hour in (5.5, 5.5 + 52 * 168, 29.9 - 168)] == [105, 105, 129]
    assert 0 < played_kw(30.5) < 100
    with pytest.raises(InputError, match="no bus that has a load"):
        Plant(learned(), loads=MeterHistory(("1",), recorded.ends_s, 3600, p_kw))
