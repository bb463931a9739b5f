"""What-if studies and the response matrix, held against OpenDSS; and the outlook."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from orchestrator import InputError, estimate
from orchestrator.errors import PowerFlowError
from orchestrator.probing.backtest import backtest
from orchestrator.probing.dispatch.period import look_ahead
from simulators.plant import Plant
from tests.support.cycles import cycle
from tests.support.line_tables import chain
from tests.support.plants import only, trio
from tests.support.unbalanced import unbalanced_campaign

NOON = datetime(2026, 6, 1, 12, tzinfo=UTC)


def solved(campaign, setpoints, seed=0):
    plant = Plant(campaign, seed)
    plant.begin_cycle()
    return plant.solve(setpoints)


def test_voltages_flows_and_responses_are_those_of_opendss(tmp_path):
    campaign = unbalanced_campaign(tmp_path, amps=50)
    period = look_ahead(campaign)
    answer = period.what_if({"a": 15, "b": {"p_kw": -4, "q_kvar": 2}})
    flow = solved(campaign, {"a": 15, "b": -4 + 2j})
    supplied = (flow.voltages_pu * flow.injected_currents.conj())[:3]

    assert [x.u_pu for x in answer.voltages] == pytest.approx(abs(flow.voltages_pu), abs=2e-5)
    [line] = answer.flows
    assert complex(line.p_kw, line.q_kvar) == pytest.approx(supplied.sum(), abs=0.01)
    assert answer.loadings[0].loading_pu == pytest.approx(abs(supplied).max() / 11.547, abs=0.002)
    assert not answer.within_limits
    assert {"overvoltage at end.a", "overload of main"} <= set(map(str, answer.breaches))

    matrix = period.response_matrix()
    for step, slopes in ((0.1, matrix.du_dp_pu_per_kw), (0.1j, matrix.du_dq_pu_per_kvar)):
        up, down = (abs(solved(campaign, {"b": x}).voltages_pu) for x in (step, -step))
        assert slopes[:, 1] == pytest.approx((up - down) / 0.2, abs=2e-6)


def test_a_response_counts_the_loads_behind_site_meters_giving_way(tmp_path):
    lines = chain(4)
    lines.loads_kva = {bus: 2 * kva for bus, kva in lines.loads_kva.items()}
    uncertainty = only(load_prior=0.01, load_exponent=2).model_dump(exclude={"load_model"})
    campaign = lines.campaign(tmp_path, [2, 3, 4], kva=10, uncertainty=uncertainty)
    plant = Plant(campaign)
    found = estimate(campaign, plant.probe([{"i4": 5}, {"i4": -5}]).readings).response[-1]
    up, down = (abs(plant.solve({"i4": kw}).voltages_pu[-1]) for kw in (5, -5))

    assert found.du_dp_pu_per_kw == pytest.approx((up - down) / 10, rel=0.002)


def test_intervals_cover_the_truth(tmp_path):
    uncertainty = {"load_prior": 0.3, "source_error_pu": 0.003, "line_error": 0.15}
    campaign = chain(3).campaign(tmp_path, [3], kva=2000, uncertainty=uncertainty)
    answer = look_ahead(campaign).what_if({"i3": 2000})
    far, head = answer.voltages[-1], answer.flows[0]
    flows = [solved(campaign, {"i3": 2000}, seed) for seed in range(100)]
    u_pu = np.array([abs(x.voltages_pu[-1]) for x in flows])
    p_kw = np.array([(x.voltages_pu * x.injected_currents.conj())[0].real for x in flows])

    assert 0.89 <= np.mean((far.u_low_pu < u_pu) & (u_pu < far.u_high_pu)) < 1
    assert 0.89 <= np.mean((head.p_low_kw < p_kw) & (p_kw < head.p_high_kw)) < 1


@pytest.mark.parametrize(
    ("setpoints", "words"),
    [
        ({"batt": 5}, "no inverter 'batt'. Did you mean 'bat'?"),
        ({"head": 5}, "no inverter 'head'"),
        ({"bat": 5000}, "5000 kVA, above its rating of 100 kVA"),
        ({"bat": {"p_kw": 80, "q_kvar": 80}}, "above its rating"),
        ({"pv": -5}, "PV cannot take power"),
        ({"bat": float("nan")}, "finite number"),
        ({"bat": "5"}, "valid number"),
        ({"bat": True}, "valid number"),
        ({"bat": {"p_kw": 1, "kvar": 2}}, "kvar: extra inputs"),
        ([5], "by inverter"),
    ],
)
def test_a_bad_setpoint_gets_a_clear_error(setpoints, words):
    with pytest.raises(InputError) as raised:
        look_ahead(trio()).what_if(setpoints)
    assert words in str(raised.value)


def test_setpoints_that_collapse_the_feeder_are_called_so(tmp_path):
    with pytest.raises(PowerFlowError, match="cannot carry these setpoints"):
        look_ahead(chain(3).campaign(tmp_path, [3], kva=1e6)).what_if({"i3": -1e6})


def test_the_outlook_is_skewed_and_narrower_for_a_longer_period(tmp_path):
    lines = chain(3)
    lines.loads_kva = {bus: kva / 100 for bus, kva in lines.loads_kva.items()}
    period = look_ahead(lines.campaign(tmp_path, [2], uncertainty={}))
    minute, hour = (
        replace(period, end=period.start + timedelta(minutes=x)).outlook() for x in (1, 60)
    )

    assert hour.total.p_kw == pytest.approx(sum(x.p_kw for x in hour.loads), abs=1e-3)
    for short, long in zip(minute.loads, hour.loads, strict=True):
        assert long.p_sigma_kw < 0.95 * short.p_sigma_kw
        assert 0 < long.p_kw - long.p_low_kw < min(long.p_kw, long.p_high_kw - long.p_kw)


def test_a_backtest_guides_after_every_cycle_even_one_with_no_estimate(tmp_path):
    campaign = chain(3).campaign(tmp_path, [2])
    later = NOON + timedelta(minutes=20)
    probed, empty = backtest(campaign, {NOON: cycle(campaign).readings, later: []})

    assert (empty.good, empty.outlook.probed, empty.outlook.measured_at) == (False, False, NOON)
    assert (probed.outlook.probed, probed.assurance.valid_until) == (True, later)
    assert [x.id for x in (*probed.envelopes, *empty.envelopes, *empty.response)] == ["i2"] * 3
