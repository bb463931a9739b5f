"""Expected accuracy, the verdict, and the check of a cycle with devices missing."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from benchmarks.probing.campaigns import slots_of
from benchmarks.probing.predicted import observed_over_predicted
from orchestrator import Capability, InputError, check
from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.sections.devices import Meter
from orchestrator.probing.assessment.advice import advise
from orchestrator.probing.assessment.check import check_cycle
from orchestrator.probing.assessment.steady_state import (
    SteadyState,
    bus_powers,
    cycles_learned,
)
from orchestrator.probing.design.planner import planned_outputs
from orchestrator.probing.estimation.estimator import estimate_and_learn
from orchestrator.probing.estimation.expected import expect
from orchestrator.probing.situation import Situation
from simulators.plant import Plant
from tests.support.line_tables import chain, table

LEAVES_ON_THE_SOURCE = [(0, 1), (0, 2), (0, 3)]
NO_SOURCE_ERROR = {"load_prior": 0.3, "source_error_pu": 0}


def test_predicted_sigmas_match_the_errors_of_200_simulated_cycles(tmp_path):
    campaign = chain(6).campaign(tmp_path, [2, 4, 6], slots=6)
    ratios, estimates = observed_over_predicted(campaign, cycles=200)
    assert estimates >= 195
    assert ratios == pytest.approx(1, abs=0.2)


def test_readings_improve_on_the_prior_and_probes_on_the_readings(tmp_path):
    report = check(chain(6).campaign(tmp_path, [2, 4, 6], kva=1000))
    for load in report.loads:
        assert load.probed.p_kw < load.unprobed.p_kw < load.prior.p_kw
        assert load.prior.p_kw == pytest.approx(0.3 * load.kva, rel=0.06)
    assert report.accuracy.probing_helps
    assert "Probing cuts the expected error" in report.summary


@pytest.mark.parametrize("present", [["m0", "i2", "i4"], ["m0", "i4"]])
def test_no_probing_means_as_many_slots_with_nobody_moving(tmp_path, present):
    campaign = chain(4).campaign(tmp_path, [2, 4], slots=6)
    still = expect(Situation.of(campaign, present=present), np.zeros((6, 2), dtype=complex))
    sigmas = [np.linalg.norm(rows[0]) for rows in still.by_bus(still.errors()).values()]
    loads = check(campaign, present=present).loads
    assert [load.unprobed.p_kw for load in loads] == pytest.approx(sigmas)


def test_it_says_plainly_when_probing_will_not_help(tmp_path):
    report = check(chain(6).campaign(tmp_path, [2, 4, 6], kva=1, slots=4))
    assert not report.accuracy.probing_helps
    assert "Probing will not help" in report.summary


@pytest.mark.parametrize(
    ("keys", "runnable", "supports"),
    [
        ({}, True, {"both"}),
        ({"strict": True}, False, {"both"}),
        ({"uncertainty": {"load_prior": None}}, False, {"nothing"}),
    ],
)
def test_a_placement_that_is_not_identifiable_runs_on_its_prior(tmp_path, keys, runnable, supports):
    report = check(table(LEAVES_ON_THE_SOURCE).campaign(tmp_path, [3], slots=2, **keys))
    assert (report.identifiable, report.runnable) == (False, runnable)
    assert {load.support for load in report.loads} == supports
    assert ("skipped" in report.summary) != runnable


def test_a_plan_is_judged_again_for_the_devices_that_are_left(tmp_path):
    campaign = chain(4).campaign(tmp_path, [2, 4], slots=2)
    whole = check(campaign)
    rest = check(campaign, present=["m0", "i2"], plan=whole.plan)
    assert rest.plan.schedules == whole.plan.schedules[:1]
    assert [load.bus for load in rest.loads] == ["1", "3", "4"]
    assert (whole.theorem.holds, rest.theorem.holds) == (True, False)
    assert check(campaign, plan=whole.plan) == whole


def test_an_absent_inverter_on_an_unloaded_bus_is_an_unknown(tmp_path):
    campaign = table([(0, 1), (1, 2)], passive=[2]).campaign(tmp_path, [1, 2], slots=2)
    report = check(campaign, present=["m0", "i1"])
    assert (report.rank.unknowns, [load.bus for load in report.loads]) == (2, ["2"])


def test_with_nobody_present_no_cycle_runs(tmp_path):
    report = check(chain(2).campaign(tmp_path, [2]), present=[])
    assert (report.identifiable, report.runnable, report.rank.rank) == (False, False, 0)
    assert report.summary == "No device is present, so there is nothing to read."


def test_a_feeder_with_every_load_metered_is_identifiable(tmp_path):
    campaign = chain(2).campaign(tmp_path, [1, 2])
    report = check(campaign)
    assert (report.identifiable, report.theorem.min_slots, report.loads) == (True, 1, ())
    assert advise(campaign).additions == ()


def test_what_earlier_cycles_learned_lowers_the_expected_error(tmp_path):
    campaign = chain(6).campaign(tmp_path, [2, 4, 6], kva=1000, slots=6)
    first = check(campaign)
    readings = Plant(campaign).probe(slots_of(first.plan)).readings
    _, learned = estimate_and_learn(campaign, readings, at=datetime.now(UTC) - timedelta(hours=1))
    assert check(campaign, calibration=learned).accuracy.probed_kw < 0.97 * first.accuracy.probed_kw


@pytest.mark.parametrize("meters", [[0], []], ids=["with a head meter", "without"])
def test_the_advised_meter_is_the_best_of_all_buses(tmp_path, meters):
    feeder = table([(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6), (6, 7), (2, 8)], passive=[2])
    campaign = feeder.campaign(tmp_path, [4], meters, slots=4)
    outputs = planned_outputs(Situation.of(campaign), check(campaign).plan)

    def error_kw(bus):
        more = expect(Situation.of(feeder.campaign(tmp_path, [4], [*meters, bus])), outputs)
        return np.linalg.norm(list(more.by_bus(more.errors()).values())) / np.sqrt(2 * 6)

    errors = {str(bus): error_kw(bus) for bus in set(range(9)) - {4, *meters}}
    advice = advise(campaign, count=2)
    first, second = advice.additions
    assert (first.bus, first.error_kw) == (
        min(errors, key=errors.get),
        pytest.approx(errors[first.bus]),
    )
    assert first.gain_kw + second.gain_kw == pytest.approx(advice.error_kw - second.error_kw)
    earned = feeder.campaign(tmp_path, [4], [*meters, *advice.certificate.buses], slots=4)
    assert check(earned).theorem.holds


def learned(tmp_path, **keys):
    return chain(6).campaign(tmp_path, [2, 4, 6], slots=4, uncertainty={}, **keys)


def history(spread):
    p_kw = 100 * np.random.default_rng(0).lognormal(0, spread, (240, 6))
    return MeterHistory(tuple("123456"), 3600.0 * np.arange(1, 241), 3600, p_kw)


def test_the_forecast_says_what_readings_probes_and_history_each_gain(tmp_path):
    forecast = check(learned(tmp_path)).forecast
    filed, metered = forecast.without_history, forecast.with_history
    assert metered.probed < forecast.error == filed.probed < filed.unprobed < filed.allocation
    assert forecast.probed_response_error < forecast.filed_response_error / 2
    assert f"{filed.unprobed:.0%} without probes" in forecast.summary
    assert "rough" in forecast.summary
    assert check(chain(2).campaign(tmp_path, [2])).forecast is None


def test_the_forecast_follows_the_spread_in_the_meter_history(tmp_path):
    steady, erratic = (
        check(learned(tmp_path), meter_history=history(x)).forecast for x in (0.05, 0.6)
    )
    assert steady.has_history
    assert steady.without_history == erratic.without_history
    assert erratic.with_history.allocation > 3 * steady.with_history.allocation
    assert steady.with_history.probed == steady.error < erratic.error


def test_only_a_history_that_was_given_must_be_usable(tmp_path):
    with pytest.raises(InputError, match="three days"):
        check(learned(tmp_path), meter_history=history(0.1).between(0, 24 * 3600))
    with pytest.raises(InputError, match="load_prior"):
        check(chain(6).campaign(tmp_path, [2]), meter_history=history(0.1))
    awaited = learned(tmp_path).model_copy(update={"meter_history": tmp_path / "later.csv"})
    assert "history was not used" in check(awaited).forecast.summary


def test_the_steady_state_is_near_that_of_a_kalman_filter_over_every_cycle(tmp_path):
    situation = Situation.of(learned(tmp_path, dispatch_every_min=60))
    expected = expect(situation, situation.nominal_kva[None], repeats=4)
    rows, to_p = expected.linear.mean_rows.dense(), bus_powers(expected)[0]
    kept = np.exp(-1 / np.maximum(expected.model.prior.memory_h, 1e-9))
    covariance = np.eye(len(kept))
    for _ in range(1 + cycles_learned(situation.campaign)):
        covariance = covariance * np.outer(kept, kept) + np.diag(1 - kept**2)
        across = rows @ covariance
        covariance -= across.T @ np.linalg.solve(across @ rows.T + np.eye(len(rows)), across)
    variances = SteadyState(situation.campaign, expected).variances(to_p, metered=False)[0]
    assert variances == pytest.approx((to_p @ covariance @ to_p.T).diagonal(), rel=0.03)


def test_advice_weighs_each_kind_of_upgrade_as_check_would_judge_it(tmp_path):
    feeder = table([(0, 1), (1, 2), (2, 3), (3, 4), (1, 5), (5, 6), (6, 7)])
    campaign = feeder.campaign(tmp_path, [4, 7], slots=4)
    poor, roof = campaign.inverters
    poor = poor.model_copy(update={"u_bias_pu": 0.01})
    roof = roof.model_copy(update={"reads": "output", "u_bias_pu": 1e-4})
    campaign = campaign.model_copy(update={"inverters": (poor, roof)})
    plan = check(campaign).plan

    def error_kw(*meters, inverters=campaign.inverters):
        devices = {"meters": (*campaign.meters, *meters), "inverters": inverters}
        loads = check(campaign.model_copy(update=devices), plan=plan).loads
        return np.sqrt(sum(x.probed.p_kw**2 + x.probed.q_kvar**2 for x in loads) / (2 * 6))

    best = {option.kind: option for option in advise(campaign, count=0).options}
    assert best["site meter"].error_kw == pytest.approx(error_kw(Meter(id="m", bus="7")))
    calibrated = poor.model_copy(update={"u_bias_pu": 0.001}), roof
    assert best["calibration"].error_kw <= error_kw(inverters=calibrated) + 1e-9
    assert best["calibration"].gain_kw > 0
    flows = {
        line.name: error_kw(
            Meter(id="m", bus=campaign.grid.nodes[line.nodes[0]].bus, line=line.name)
        )
        for line in campaign.grid.lines
    }
    assert best["flow meter"].line == min(flows, key=flows.get)
    assert best["flow meter"].error_kw == pytest.approx(min(flows.values()))


def test_an_earlier_check_stands_only_while_its_steps_are_still_safe(tmp_path):
    campaign = chain(2).campaign(tmp_path, [2], kva=2000, slots=4, uncertainty=NO_SOURCE_ERROR)

    def checked(seed, u_pu, earlier=None):
        now = {"i2": Capability(kva=2000, u_pu=(u_pu,))}
        return check_cycle(Situation.of(campaign, now), seed, earlier=earlier)

    first = checked(0, 0.99)
    again, sagging = checked(1, 0.99, first), checked(1, 0.94, first)
    assert again.rank is first.rank
    assert again.plan.schedules[0].changes_kva == pytest.approx(first.plan.schedules[0].changes_kva)
    assert max(slot.drop_pu for slot in first.plan.voltages) > 0.008
    assert max(slot.drop_pu for slot in sagging.plan.voltages) <= 0.005
    assert sagging.rank is not first.rank
