"""The estimate against the truth of a plant that OpenDSS solves."""

from dataclasses import replace

import numpy as np
import pytest

from orchestrator import InputError, estimate, load_campaign
from orchestrator.campaign.state import FeederState, Forecast
from orchestrator.probing.estimation import fit, jacobian
from simulators.plant import Plant
from tests.support import CONFIGS
from tests.support.cycles import configured, cycle, perfect, random_probes, z_scores


def sigmas(result):
    return np.array([load.p_sigma_kw for load in result.loads])


@pytest.mark.parametrize("data", ["phasor", "magnitude"])
@pytest.mark.parametrize("name", ["baran-wu-33", "orchard-road"])
def test_error_bars_hold_with_every_imperfection(name, data):
    campaign = configured(name, u_bias_pu=1e-3, line_error=0.1).model_copy(update={"data": data})
    scores, voltage_scores = [], []
    for seed in range(12):
        record = cycle(campaign, seed, slots=4)
        result = estimate(campaign, record.readings)
        scores += list(z_scores(result, record.loads))
        true_pu = np.mean([abs(flow.voltages_pu) for flow in record.flows], axis=0)
        nodes = campaign.grid.phase_nodes
        voltage_scores += [
            (v.u_pu - true_pu[nodes[v.bus][v.phase]]) / v.u_sigma_pu for v in result.voltages
        ]
    assert 0.8 < np.std(scores) < 1.2
    assert 0.6 < np.std(voltage_scores) < 1.4


def test_perfect_sensors_solve_the_papers_task_where_a_snapshot_cannot():
    campaign = perfect("baran-wu-33", load_prior=None)
    record = cycle(campaign, slots=6)
    result = estimate(campaign, record.readings)
    assert max(abs(x.p_kw - record.loads[x.bus].real) for x in result.loads) < 0.5
    assert {load.support for load in result.loads} == {"readings"}
    snapshot = estimate(campaign, [r for r in record.readings if r.slot == 1])
    assert not snapshot.good
    assert "do not determine" in snapshot.reason


def test_phases_add_up_to_their_bus_and_buses_to_the_total():
    campaign = configured("orchard-road")
    result = estimate(campaign, cycle(campaign).readings)
    by_bus = {load.bus: load for load in result.loads}
    assert sorted(phase.phase for phase in by_bus["pumps"].phases) == ["ab", "bc", "ca"]
    for load in result.loads:
        assert sum(phase.q_kvar for phase in load.phases) == pytest.approx(load.q_kvar)
    assert sum(load.p_kw for load in result.loads) == pytest.approx(result.total.p_kw)


def test_neighbours_between_two_devices_are_sharp_only_together():
    campaign = perfect("baran-wu-33", u_noise_pu=1e-4, theta_noise_deg=0.005, power_noise_kw=0.1)
    record = cycle(campaign)
    result = estimate(campaign, record.readings)
    assert result.groups
    for group in result.groups:
        parts = [load.p_sigma_kw for load in result.loads if load.bus in group.buses]
        assert group.p_sigma_kw < np.linalg.norm(parts) / 2
        true_kw = sum(record.loads[bus].real for bus in group.buses)
        assert group.p_kw == pytest.approx(true_kw, abs=4 * group.p_sigma_kw)


def test_useless_sensors_leave_the_prior():
    campaign = perfect("baran-wu-33", u_noise_pu=0.1, theta_noise_deg=10.0)
    campaign = campaign.model_copy(update={"meters": ()})
    result = estimate(campaign, cycle(campaign, slots=1).readings)
    filed = {load.bus: load for load in campaign.grid.loads}
    assert {load.support for load in result.loads} == {"prior"}
    assert sigmas(result) == pytest.approx([0.3 * filed[x.bus].kva for x in result.loads], rel=0.05)


@pytest.mark.parametrize(
    "lose",
    [
        lambda r: None if r.slot < 4 else r,
        lambda r: None if r.bus == "13" and r.slot % 2 else r,
        lambda r: replace(r, p_kw=None, q_kvar=None) if r.bus == "13" else r,
        lambda r: replace(r, theta_deg=None) if r.bus == "13" else r,
        lambda r: None if r.bus == "13" else r,
    ],
    ids=["slots", "some rows", "power", "angle", "an inverter that probed"],
)
def test_missing_readings_widen_the_error_bars(lose):
    campaign = configured("baran-wu-33")
    record = cycle(campaign)
    whole = estimate(campaign, record.readings)
    partial = estimate(campaign, list(filter(None, map(lose, record.readings))))
    assert partial.good
    assert not partial.findings
    partial = partial.model_copy(update={"loads": [x for x in partial.loads if x.bus != "13"]})
    assert (sigmas(partial) > 0.98 * sigmas(whole)).all()
    assert sigmas(partial).sum() > 1.002 * sigmas(whole).sum()
    assert abs(z_scores(partial, record.loads)).max() < 4


def test_taps_are_estimated_unless_given():
    campaign = configured("orchard-road")
    plant = Plant(campaign, 3)
    record = plant.probe(random_probes(campaign, np.random.default_rng(0)))
    state = plant.network.state()
    controls = estimate(campaign, record.readings).controls
    assert len(controls) == 3
    for control in controls:
        assert control.value == pytest.approx(state.taps[control.name], abs=4 * control.sigma)
        assert control.sigma < 0.00625 / 2
    told = estimate(campaign, record.readings, state=state)
    assert (told.good, told.controls, told.findings) == (True, (), ())


def test_a_stated_switch_and_capacitor_are_used():
    campaign = configured("orchard-road")
    plant = Plant(campaign, 1)
    plant.network.set_switch("tie", True)
    plant.network.set_capacitor("crossing", False)
    record = plant.probe(random_probes(campaign, np.random.default_rng(0)))
    state = FeederState(switches={"TIE": True}, capacitors={"crossing": False})
    result = estimate(campaign, record.readings, state=state)
    assert not result.findings
    assert abs(z_scores(result, record.loads)).max() < 4


def test_a_forecast_centres_the_prior():
    campaign = configured("baran-wu-33")
    record = cycle(campaign)
    forecast = {bus: Forecast(p_kw=s.real, q_kvar=s.imag) for bus, s in record.loads.items()}
    plain = z_scores(estimate(campaign, record.readings), record.loads)
    told = estimate(campaign, record.readings, state=FeederState(forecast=forecast))
    assert np.std(z_scores(told, record.loads)) < 0.7 * np.std(plain)


def test_a_bad_state_lists_every_problem():
    campaign = configured("orchard-road")
    state = FeederState(taps={"reg_a": 7}, switches={"tye": True})
    with pytest.raises(InputError) as raised:
        estimate(campaign, cycle(campaign, slots=1).readings, state=state)
    assert "not the tap's number" in str(raised.value)
    assert "Did you mean" in str(raised.value)


def test_the_method_for_large_feeders_agrees_with_the_exact_one(monkeypatch):
    campaign = configured("baran-wu-33", line_error=0.1)
    readings = cycle(campaign, slots=3).readings
    exact = estimate(campaign, readings)
    monkeypatch.setattr(fit, "LARGEST_EXACT", 0)
    monkeypatch.setattr(jacobian, "LARGEST_BY_SLOT", 0)
    large = estimate(campaign, readings)
    gaps = np.array([a.p_kw - b.p_kw for a, b in zip(exact.loads, large.loads, strict=True)])
    assert abs(gaps / sigmas(exact)).max() < 0.5
    assert sigmas(large) == pytest.approx(sigmas(exact), rel=0.15)
    assert sigmas(large) != pytest.approx(sigmas(exact), rel=1e-3)


def test_the_total_allows_for_losses_behind_many_service_lines(tmp_path):
    rows = [f"hub,house{i},40,10,50,10" for i in range(150)]
    table = ["from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar", "station,hub,0.01,0.01,0,0", *rows]
    (tmp_path / "star.csv").write_text("\n".join(table))
    (tmp_path / "star.yaml").write_text(
        "{name: star, feeder: star.csv, base_kv: 11, meters: [{id: head, bus: station}],"
        " uncertainty: {line_error: 0, source_error_pu: 0, load_exponent_sigma: 0}}"
    )
    campaign = load_campaign(tmp_path / "star.yaml")
    record = cycle(campaign, slots=1)
    total = estimate(campaign, record.readings).total
    assert total.p_kw == pytest.approx(sum(record.loads.values()).real, abs=3 * total.p_sigma_kw)


def test_angles_may_turn_together_from_slot_to_slot():
    record = cycle(configured("orchard-road"))
    turned = [
        replace(r, theta_deg=(r.theta_deg + 77 * r.slot + 180) % 360 - 180) for r in record.readings
    ]
    result = estimate(configured("orchard-road", theta_reference_deg=180), turned)
    assert (result.good, result.findings) == (True, ())
    assert abs(z_scores(result, record.loads)).max() < 4


def test_most_readings_missing_still_gives_an_honest_estimate():
    campaign, rng = configured("baran-wu-33"), np.random.default_rng(0)
    record = cycle(campaign)
    result = estimate(campaign, [r for r in record.readings if rng.random() < 0.35])
    assert (result.good, result.findings) == (True, ())
    scored = result.model_copy(update={"loads": [x for x in result.loads if x.bus in record.loads]})
    assert abs(z_scores(scored, record.loads)).max() < 4


def test_what_cycles_share_carries_nothing_from_one_to_the_next():
    def loaded():  # a feeder of its own, for which nothing has been set up yet
        return load_campaign(CONFIGS / "baran-wu-33.yaml")

    campaign = loaded()
    whole, other = (cycle(campaign, seed, slots=2).readings for seed in (0, 1))
    bus = estimate(loaded(), whole).loads[0].bus
    calls = [
        (whole, None),
        (other, None),
        (whole, FeederState(forecast={bus: Forecast(p_kw=10, q_kvar=5)})),
        ([replace(whole[0], p_kw=None), *whole[1:]], None),
        ([replace(x, theta_deg=x.theta_deg + 30) for x in whole], None),
        (whole, None),
    ]
    in_turn = [estimate(campaign, readings, state=state) for readings, state in calls]
    assert in_turn == [estimate(loaded(), readings, state=state) for readings, state in calls]
    assert len({result.total.p_kw for result in in_turn}) == len(calls) - 1
