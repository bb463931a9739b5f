"""Expected accuracy, the verdict, and the check of a cycle with devices missing."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from benchmarks.probing.campaigns import slots_of
from benchmarks.probing.predicted import observed_over_predicted
from orchestrator import check
from orchestrator.probing.assessment.advice import advise
from orchestrator.probing.assessment.check import planned_outputs
from orchestrator.probing.estimation.estimator import estimate_and_learn
from orchestrator.probing.estimation.expected import expect
from orchestrator.probing.situation import Situation
from simulators.plant import Plant
from tests.support.line_tables import chain, table

LEAVES_ON_THE_SOURCE = [(0, 1), (0, 2), (0, 3)]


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
