"""Envelopes, held against OpenDSS."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.campaign.sections.envelope_rules import EnvelopeRules
from orchestrator.campaign.sections.limits import Limits
from orchestrator.campaign.state import FeederState, Forecast
from orchestrator.probing.dispatch.period import look_ahead
from orchestrator.probing.dispatch.sharing import equal_shares, greatest_total
from simulators.plant import Plant
from tests.support.cycles import cycle
from tests.support.line_tables import chain, table
from tests.support.plants import EXACT
from tests.support.unbalanced import unbalanced_campaign

CERTAIN = EXACT.model_dump(exclude={"load_model"})


def corners(guidance):
    ends = [[(x.id, x.export_kw), (x.id, -x.import_kw)] for x in guidance.envelopes]
    return [dict(corner) for corner in product(*ends)]


def voltages_at_corners(plant, guidance):
    return np.array([abs(plant.solve(corner).voltages_pu) for corner in corners(guidance)])


def settled(campaign, seed=0):
    plant = Plant(campaign, seed)
    plant.begin_cycle()
    return plant


@pytest.mark.parametrize("sharing", ["equal", "total"])
def test_with_no_uncertainty_the_envelopes_end_at_the_limits(tmp_path, sharing):
    rules = {"sharing": sharing}
    campaign = chain(4).campaign(tmp_path, [2, 4], kva=4000, uncertainty=CERTAIN, envelopes=rules)
    guidance = look_ahead(campaign).guidance()
    u_pu = voltages_at_corners(settled(campaign), guidance)

    assert 1.048 < u_pu.max() <= 1.05
    assert 0.95 <= u_pu.min() < 0.952
    near, far = guidance.envelopes
    assert (near.export_kw == far.export_kw) == (sharing == "equal")
    assert (far.export_bound_by.kind, far.import_bound_by.kind) == ("overvoltage", "undervoltage")
    assert far.import_bound_by.element == "4"
    assert far.csip_aus.opModExpLimW == round(1000 * far.export_kw)


def test_limits_are_broken_about_as_often_as_the_confidence_allows(tmp_path):
    uncertainty = {"load_prior": 0.3, "source_error_pu": 0.004, "line_error": 0.1}
    rules = {"confidence": 0.8}
    campaign = chain(4).campaign(
        tmp_path, [2, 4], kva=4000, uncertainty=uncertainty, envelopes=rules
    )
    guidance = look_ahead(campaign).guidance()
    worst = [abs(voltages_at_corners(settled(campaign, x), guidance) - 1).max() for x in range(120)]

    assert guidance.assurance.risk <= 0.2
    assert 0.1 < np.mean(np.array(worst) > 0.05) < 0.28


def test_a_probe_widens_them_and_an_old_probe_less(tmp_path):
    campaign = chain(4).campaign(tmp_path, [2, 4], kva=4000, dispatch_every_min=10)
    readings = cycle(chain(4).campaign(tmp_path, [2, 4], kva=300), seed=1).readings
    fresh = look_ahead(campaign, readings)
    long = campaign.model_copy(update={"dispatch_every_min": 360})
    widths_kw = [
        sum(x.export_kw + x.import_kw for x in period.guidance().envelopes)
        for period in (look_ahead(campaign), look_ahead(long, readings), fresh)
    ]

    assert widths_kw[0] < widths_kw[1] < widths_kw[2]
    assert (fresh.outlook().probed, look_ahead(campaign).outlook().probed) == (True, False)


def test_every_corner_is_safe_where_export_on_one_phase_lowers_another(tmp_path):
    campaign = unbalanced_campaign(tmp_path)
    guidance, plant = look_ahead(campaign).guidance(), settled(campaign)
    u_pu = voltages_at_corners(plant, guidance)
    together = abs(plant.solve({x.id: x.export_kw for x in guidance.envelopes}).voltages_pu)

    assert 0.95 <= u_pu.min() < u_pu.max() <= 1.05
    assert abs(u_pu - 1).max() > 0.047
    assert together.max() < u_pu.max() - 0.005


def test_a_rated_line_binds_and_is_named(tmp_path):
    campaign = unbalanced_campaign(tmp_path, amps=40)
    campaign = campaign.model_copy(update={"limits": Limits(u_min_pu=0.8, u_max_pu=1.2)})
    guidance, plant = look_ahead(campaign).guidance(), settled(campaign)
    amps = []
    for corner in corners(guidance):
        plant.solve(corner)
        plant.network.dss.Circuit.SetActiveElement(f"line.{plant.network.line('main').name}")
        amps += plant.network.dss.CktElement.CurrentsMagAng()[::2]

    assert 39 < max(amps) <= 40
    assert {str(x.export_bound_by) for x in guidance.envelopes} == {"overload of main"}


def test_outside_its_limits_it_says_so_and_makes_nothing_worse(tmp_path):
    campaign = table([(0, 1), (1, 2), (0, 3)]).campaign(tmp_path, [2, 3], uncertainty=CERTAIN)
    state = FeederState(forecast={"2": Forecast(p_kw=4000, q_kvar=2000)})
    guidance = look_ahead(campaign, state=state).guidance()
    sagging, elsewhere = guidance.envelopes

    assert guidance.assurance.outside_limits
    assert "is outside its limits" in guidance.assurance.summary
    assert str(guidance.assurance.at_risk[0]) == "undervoltage at 2"
    assert (sagging.export_kw, sagging.import_kw) == (300, 0)
    assert (elsewhere.export_kw, elsewhere.import_kw, elsewhere.import_bound_by) == (300, 300, None)
    assert {x.bus: x.drop_pu < 0 for x in guidance.headroom}["2"]


def test_pv_never_imports_and_a_rating_beyond_collapse_is_cut_back(tmp_path):
    campaign = chain(3).campaign(tmp_path, uncertainty=CERTAIN, limits={"u_min_pu": 0.6})
    inverters = (
        Inverter(id="pv", bus="1", kind="pv", kva=50),
        Inverter(id="huge", bus="3", kind="battery", kva=1e6),
    )
    campaign = campaign.model_copy(update={"inverters": inverters})
    guidance = look_ahead(campaign).guidance()

    assert guidance.envelopes[0].import_kw == 0
    assert guidance.envelopes[1].import_kw > 1000
    assert voltages_at_corners(settled(campaign), guidance).min() >= 0.6


def test_a_feeder_that_cannot_carry_its_loads_keeps_its_outlook(tmp_path):
    state = FeederState(forecast={"3": Forecast(p_kw=1e6, q_kvar=0)})
    guidance = look_ahead(chain(3).campaign(tmp_path, [2]), state=state).guidance()

    assert guidance.envelopes == ()
    assert "no solution" in guidance.guidance_problem
    assert guidance.outlook.total.p_kw > 1e6


@pytest.mark.parametrize("uncertainty", [{}, {"load_prior": None}])
def test_any_load_model_gets_envelopes_even_with_no_inverter(tmp_path, uncertainty):
    for inverters in ([], [2]):
        campaign = chain(3).campaign(tmp_path, inverters, uncertainty=uncertainty)
        guidance = look_ahead(campaign).guidance()
        assert (guidance.guidance_problem, len(guidance.envelopes)) == (None, len(inverters))


def test_a_confidence_that_the_draws_cannot_show_is_refused():
    with pytest.raises(ValueError, match=r"0\.99"):
        EnvelopeRules(confidence=95)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**31))
def test_both_rules_stay_in_the_headroom_and_leave_none_that_one_could_use(seed):
    random = np.random.default_rng(seed)
    per_kw = random.random((6, 5)) * (random.random((6, 5)) < 0.5)
    headroom, largest = random.random(6) * (random.random(6) < 0.9), 3 * random.random(5)
    equal, most = (rule(per_kw, headroom, largest) for rule in (equal_shares, greatest_total))

    assert most.sum() >= equal.sum() - 1e-6
    for ranges in (equal, most):
        slack = headroom - per_kw @ ranges
        assert slack.min() > -1e-6
        assert (per_kw[slack < 1e-6].any(axis=0) | np.isclose(ranges, largest)).all()


@pytest.mark.parametrize("q_kvar", [-150, 150])
def test_an_overloaded_branch_stops_no_export_elsewhere_that_only_swings_its_angle(
    tmp_path, q_kvar
):
    uncertainty = CERTAIN | {"load_exponent": 1}  # so that its current stays as it is
    campaign = table([(0, 1), (1, 2), (1, 3)]).campaign(
        tmp_path, [2, 3], kva=4000, uncertainty=uncertainty
    )
    trunk, branch, other = campaign.grid.lines
    grid = replace(campaign.grid, lines=(trunk, replace(branch, rating_kva=300), other))
    state = FeederState(forecast={"2": Forecast(p_kw=300, q_kvar=q_kvar)})
    guidance = look_ahead(campaign.model_copy(update={"grid": grid}), state=state).guidance()
    behind, elsewhere = guidance.envelopes

    assert [x.kind for x in guidance.assurance.at_risk] == ["overload"]
    assert behind.import_kw == 0
    assert str(elsewhere.export_bound_by).startswith("overvoltage")
    assert str(elsewhere.import_bound_by).startswith("undervoltage")


def test_sensors_that_all_read_a_sigma_low_for_good_still_leave_the_confidence(tmp_path):
    uncertainty = CERTAIN | {"source_error_pu": 0.02, "u_bias_pu": 0.004, "power_noise_kw": 5}
    rules = {"source_change_pu": 0.005}
    campaign = chain(3).campaign(
        tmp_path, [3], kva=9000, uncertainty=uncertainty, envelopes=rules, dispatch_every_min=60
    )
    pv = Inverter(id="i3", bus="3", kind="pv", kva=9000)
    campaign = campaign.model_copy(update={"inverters": (pv,)})
    exact = campaign.model_copy(update={"uncertainty": EXACT})
    plant = Plant(exact)
    readings = plant.probe([{"i3": 0}]).readings
    sigma_pu = min(x.u_sigma_pu for x in look_ahead(campaign, readings).last.estimate.voltages)
    low = [replace(x, u_pu=x.u_pu - sigma_pu) for x in readings]
    [envelope] = look_ahead(campaign, low).guidance().envelopes
    plant.begin_cycle(source_scale=1 + 1.645 * 0.005)

    assert 1.045 < abs(plant.solve({"i3": envelope.export_kw}).voltages_pu).max() <= 1.05
