"""The learned model on the lifelike plant, which shares no load model with it."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from orchestrator import InputError, backtest, estimate
from orchestrator.campaign.meter_history.reader import read_meter_history
from orchestrator.probing.backtest import Learner
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.estimator import estimate_and_learn
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.meter_intake import take_in
from orchestrator.probing.scorecard import METHODS, score
from simulators.lifelike.meter_history import CustomerMeters
from simulators.plant import Plant
from tests.support.cycles import configured, random_probes
from tests.support.lasting_faults import FAULTS

START = datetime(2026, 3, 2, 0, 20, tzinfo=UTC)
TIMES = [START + timedelta(hours=2 * index) for index in range(24)]
NEXT = TIMES[-1] + timedelta(hours=2)


@pytest.fixture(scope="module")
def campaign():
    return configured("demo").model_copy(update={"meter_delay_h": 6})


@pytest.fixture(scope="module")
def days(campaign, tmp_path_factory):
    """Two days of cycles and one more, and the meter history that covers them."""
    plant, rng = Plant(campaign, 1), np.random.default_rng(1)
    records = {
        at: plant.probe(random_probes(campaign, rng), at.timestamp()) for at in [*TIMES, NEXT]
    }
    folder = tmp_path_factory.mktemp("meters")
    CustomerMeters(plant, 1).deliver(folder, (NEXT + timedelta(days=2)).timestamp())
    return records, read_meter_history(campaign, folder), plant


@pytest.fixture(scope="module")
def learned(campaign, days):
    records, history, _ = days
    learner = Learner(campaign, history)
    return [learner.estimate(records[at].readings, at) for at in TIMES], learner.calibration


def test_it_beats_load_allocation_with_honest_lopsided_intervals(campaign, days, learned):
    (records, history, _), (cycles, _) = days, learned
    assert all(cycle.good for cycle in cycles)
    assert not [x for cycle in cycles for x in cycle.findings if x.kind != "fit"]
    pairs = [(x, records[c.time].loads[x.bus].real) for c in cycles[8:] for x in c.loads]
    assert 0.9 < np.mean([x.p_low_kw <= true_kw <= x.p_high_kw for x, true_kw in pairs]) < 0.99
    assert min(x.p_low_kw for x, _ in pairs) >= 0
    assert np.mean([x.p_high_kw - x.p_kw > x.p_kw - x.p_low_kw for x, _ in pairs]) > 0.9
    ours, by_history, by_file = map(score(campaign, history, cycles[8:]).rms_errors().get, METHODS)
    assert ours < by_history < by_file


def test_a_night_needs_no_forecast(campaign, days):
    night = days[0][TIMES[1]]
    result, true_kw = estimate(campaign, night.readings), sum(night.loads.values()).real
    filed_kw = sum(load.p_kw for load in campaign.grid.loads if load.bus in night.loads)
    assert true_kw < 0.6 * filed_kw
    assert (result.good, result.findings) == (True, ())
    assert result.total.p_kw == pytest.approx(true_kw, abs=3 * result.total.p_sigma_kw)


def test_the_sensors_biases_are_learned_within_their_error_bars(campaign, days, learned):
    knowledge, sensors = Knowledge.as_learned(campaign, learned[1]), days[2].sensors
    sigmas = np.sqrt(knowledge.posterior.covariance_times(np.eye(len(knowledge.mean))).diagonal())
    errors, spreads = [], []
    for device in campaign.inverters:
        (column,) = (i for x, i in knowledge.columns.items() if x.startswith(f"bias {device.bus} "))
        errors.append(knowledge.mean[column] - sensors[device.id].bias_pu[0] / 3e-3)
        spreads.append(sigmas[column])
    assert np.mean(spreads) < 0.4
    assert np.sqrt(np.mean(np.square(errors))) < 2 * np.mean(spreads)


def test_a_backtest_sees_no_meter_interval_before_its_time(campaign, days):
    records, history, _ = days
    cycles = {at: records[at].readings for at in TIMES[:4]}
    unseen = history.ends_s > (TIMES[3] - timedelta(hours=campaign.meter_delay_h)).timestamp()
    other_future = replace(history, p_kw=history.p_kw * np.where(unseen, 3, 1)[:, None])
    first, second = (
        list(backtest(campaign, cycles, meter_history=x)) for x in (history, other_future)
    )
    assert [cycle.loads for cycle in first] == [cycle.loads for cycle in second]


def test_meter_data_replaces_what_its_cycles_taught_and_counts_once(campaign, days, learned):
    history, before = days[1], learned[1]
    assert before.pending and len(before.tracked.rows)
    later = NEXT + timedelta(hours=1)
    after = take_in(campaign, before, history, later)
    assert (after.pending, len(after.tracked.rows)) == ((), 0)
    assert np.linalg.norm(after.settled.rows) > np.linalg.norm(before.settled.rows)
    same = history.between(0, later.timestamp())
    assert take_in(campaign, after, same, later + timedelta(days=1)) is None


def test_meter_data_in_a_wrong_unit_is_refused(campaign, days):
    with pytest.raises(InputError, match="wrong unit"):
        take_in(campaign, None, replace(days[1], p_kw=1000 * days[1].p_kw), START)


def test_gaps_in_the_meter_history_leave_the_estimate_honest(campaign, days):
    records, history, _ = days
    p_kw = np.where(np.random.default_rng(0).random(history.p_kw.shape) < 0.3, np.nan, history.p_kw)
    p_kw[:, ::4] = np.nan
    learner = Learner(campaign, replace(history, p_kw=p_kw))
    *_, last = (learner.estimate(records[at].readings, at) for at in TIMES[:8])
    true = records[last.time].loads
    assert np.std([(x.p_kw - true[x.bus].real) / x.p_sigma_kw for x in last.loads]) < 1.5
    assert 0 < len(learner.calibration.profiles.buses) < len(history.buses)


def test_an_appliance_that_switches_during_a_probe_is_no_finding(campaign, days, learned):
    plant, probes = Plant(campaign, 1), random_probes(campaign, np.random.default_rng(5))
    switch_on = {4: lambda: plant.step_load("17", 12 + 2j)}
    record = plant.probe(probes, NEXT.timestamp(), before_slot=switch_on)
    result = estimate(campaign, record.readings, calibration=learned[1], at=NEXT)
    assert (result.good, result.findings) == (True, ())


def test_sensors_worse_than_their_data_sheet_widen_the_error_bars_until_learned(campaign, days):
    rng, calibration, widened_by = np.random.default_rng(0), None, []
    for at in TIMES[:3]:
        noisy = [replace(r, u_pu=r.u_pu + rng.normal(0, 7e-4)) for r in days[0][at].readings]
        result, calibration = estimate_and_learn(campaign, noisy, at=at, calibration=calibration)
        assert result.good
        assert {x.kind for x in result.findings} == (
            {"fit"} if result.fit.widened_by > 1 else set()
        )
        widened_by.append(result.fit.widened_by)
    assert widened_by[0] > 1.4
    assert widened_by[-1] == 1


@pytest.mark.parametrize("kind", ["stuck", "reversed_power", "wild"])
def test_a_faulty_sensor_is_named(campaign, days, learned, kind):
    fault = FAULTS[kind](campaign, np.random.default_rng(4))
    readings = fault.spoil(days[0][NEXT].readings)
    result = estimate(campaign, readings, calibration=learned[1], at=NEXT)
    assert result.good
    (finding,) = result.findings
    assert finding.kind == "sensor"
    assert fault.finding[1] in finding.message  # as the culprit, or as one that looks the same


def test_the_search_for_faults_keeps_to_its_budget(campaign, days, learned):
    learning = campaign.learning.model_copy(update={"fault_search_s": 0})
    hurried = campaign.model_copy(update={"learning": learning})
    readings = FAULTS["reversed_power"](campaign, np.random.default_rng(4)).spoil(
        days[0][NEXT].readings
    )
    result = estimate(hurried, readings, calibration=learned[1], at=NEXT)
    assert [x for x in result.findings if x.kind == "sensor"] == []
    assert not result.good or result.fit.widened_by > 1.5


def test_damaged_bytes_are_no_calibration(learned):
    stored = learned[1].to_bytes()
    assert Calibration.from_bytes(stored).to_bytes() == stored
    middle = len(stored) // 2
    for damaged in (b"", stored[:middle], stored[:middle] + b"\xff\x00" + stored[middle + 2 :]):
        with pytest.raises(InputError, match="damaged"):
            Calibration.from_bytes(damaged)


def test_the_noise_of_inverters_that_stand_still_is_no_probe():
    campaign = configured("demo", power_noise_kw=10.0, u_noise_pu=2e-5)
    sharp = {"reads": "output", "u_resolution_pu": 0}
    inverters = tuple(each.model_copy(update=sharp) for each in campaign.inverters)
    campaign = campaign.model_copy(update={"inverters": inverters})
    still = [dict.fromkeys((each.id for each in inverters), 0j)] * 24
    for seed in range(2):
        result = estimate(campaign, Plant(campaign, seed).probe(still, START.timestamp()).readings)
        assert (result.good, result.findings) == (True, ())
        # Taken for a probe, it shrinks the lines by 2 to 4%.
        assert np.mean(list(result.line_scales.values())) == pytest.approx(1, abs=0.01)
