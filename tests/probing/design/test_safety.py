"""The limits hold for every subset of agents and every load in range."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import product

import numpy as np
import pytest

from benchmarks.probing.campaigns import random_campaign, slots_of
from benchmarks.probing.replay import Replay, replay_placement
from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.state import FeederState, Forecast
from orchestrator.grid.network import Layout, Network, Settings
from orchestrator.probing.backtest import Learner
from orchestrator.probing.capability import Capability
from orchestrator.probing.design import feeder_limits
from orchestrator.probing.design.as_planned import AsPlanned
from orchestrator.probing.design.bound import LEVELS, STEPS, Bound
from orchestrator.probing.design.monitored import MonitoredQuantities
from orchestrator.probing.design.operating_range import OperatingRange
from orchestrator.probing.design.planner import Planner, plan_probes
from orchestrator.probing.design.safety import SafetyScreen
from orchestrator.probing.situation import Situation
from simulators.plant import Plant
from tests.support.line_tables import chain, table
from tests.support.plants import only

EXACT = {"line_error": 0, "source_error_pu": 0, "load_exponent": 0, "load_exponent_sigma": 0}
EXACT |= {"load_prior": 0.3}


def random_bound(moves, random):
    slopes = random.normal(size=(4, 5, 3))
    slopes[:, 2:] = abs(slopes[:, 2:]) / 4
    return Bound(moves, slopes, np.array([1.0, 2.0, 3.0]), "abc")


@pytest.mark.parametrize("moves", [LEVELS, STEPS])
def test_the_bound_is_the_worst_of_all_that_the_agents_could_do(moves):
    random = np.random.default_rng(0)
    bound, probe = random_bound(moves, random), random.normal(size=(2, 4, 2)) @ [1, 1j]
    last, then = probe
    options = [0 * last, last, then] if moves == LEVELS else [0 * last, then - last, -last]

    def effect(changes):
        x = np.array(changes)
        return np.einsum(
            "fi,ifr->r", [x.real, x.imag, abs(x.real), abs(x.imag), abs(x)], bound.sensitivities
        )

    worst = np.max([effect(each) for each in product(*np.transpose(options))], axis=0)
    assert bound.effects(probe)[1] == pytest.approx(worst)


@pytest.mark.parametrize("moves", [LEVELS, STEPS])
def test_a_slow_inverter_counts_as_anywhere_along_its_schedule(moves):
    random = np.random.default_rng(2)
    bound, probe = random_bound(moves, random), random.normal(size=(5, 4, 2)) @ [1, 1j]
    alone, others = probe * [1, 0, 0, 0], probe * [0, 1, 1, 1]
    worst = bound.effects(others) + bound.effects(alone).max(axis=0)
    assert replace(bound, slow=(0,)).effects(probe) == pytest.approx(worst)


@pytest.mark.parametrize("slow", [(), (1, 2)])
@pytest.mark.parametrize("moves", [LEVELS, STEPS])
def test_the_bounds_gradient_matches_finite_differences(moves, slow):
    random = np.random.default_rng(1)
    bound, weights = replace(random_bound(moves, random), slow=slow), random.random((4, 3))
    probe, step = random.normal(size=(2, 3, 4, 2)) @ [1, 1j]
    change = (weights * (bound.usage(probe + 1e-7 * step) - bound.usage(probe))).sum() / 1e-7
    assert np.vdot(bound.gradient(probe, weights), step).real == pytest.approx(change, rel=1e-4)


@pytest.mark.parametrize("u_min_pu", [0.9, 0.965, 0.99], ids=["far", "near", "outside"])
def test_every_subset_at_every_corner_of_the_loads_in_opendss(tmp_path, u_min_pu):
    feeder = table([(0, 1), (1, 2), (2, 3), (1, 4)], passive=[3])
    limits = {"u_min_pu": u_min_pu, "u_step_pu": 0.03}
    campaign = feeder.campaign(
        tmp_path, [2, 3], kva=2000, slots=4, uncertainty=EXACT, limits=limits
    )
    slots, plant = slots_of(plan_probes(campaign)), Plant(campaign)
    filed, used = plant.loads.filed_kva, 0.0
    for p, q in product(product((-0.5, 0.5), repeat=3), (-0.5, 0.5)):
        loads = filed + abs(filed) * (np.array(p) + 1j * q)
        still = abs(plant.begin_cycle(loads_kva=loads).voltages_pu)
        down, up = np.maximum(still - u_min_pu, 0.005), np.maximum(1.05 - still, 0.005)
        for ids in (["i2"], ["i3"], ["i2", "i3"]):
            acted = [plant.solve({id_: slot[id_] for id_ in ids}).voltages_pu for slot in slots]
            rises = np.abs([still, *acted, still]) - still
            jumps = abs(np.diff(rises, axis=0))
            used = max(used, (rises / up).max(), (-rises / down).max(), jumps.max() / 0.03)
    assert 0.7 < used <= 1


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee123"])
@pytest.mark.usefixtures("shared")
def test_plans_replayed_in_opendss_break_no_limit(name):
    played = replay_placement(name, np.random.default_rng(0), plans=4, designed=1)
    assert 0.1 < max(max(shares.values()) for shares in played if shares) <= 1


@pytest.mark.usefixtures("shared")
def test_the_replay_catches_probes_that_skip_the_limits():
    random = np.random.default_rng(0)
    replay = Replay(random_campaign("ieee34", random), random)
    assert replay.settle()
    slots = [dict.fromkeys(replay.capabilities, q_kvar * 1j) for q_kvar in (-20, 20)]
    assert replay.worst_shares(slots)["voltage"] > 1


def test_the_power_flow_overrules_a_linear_bound_that_is_too_kind(tmp_path, monkeypatch):
    def largest_kva():
        planner = Planner(Situation.of(chain(3).campaign(tmp_path, [3], kva=2000, slots=2)))
        return abs(planner.plan(np.array([[-2000j], [0]])).schedules[0].setpoints[0].kva)

    honest_kva = largest_kva()
    monkeypatch.setattr(feeder_limits, "HEADROOM", 0.3)
    assert largest_kva() == pytest.approx(honest_kva, rel=0.07)


@pytest.mark.parametrize(("rating_kva", "spare_kva"), [(100, 5), (250, 50)])
def test_a_line_rating_holds_the_probes_back(tmp_path, rating_kva, spare_kva):
    feeder = chain(2)
    feeder.loads_kva = {1: 200 + 0j}
    limits = {"load_range": 0}
    campaign = feeder.campaign(tmp_path, [2], slots=4, uncertainty=EXACT, limits=limits)
    first, second = campaign.grid.lines
    grid = replace(campaign.grid, lines=(replace(first, rating_kva=rating_kva), second))
    plan = plan_probes(campaign.model_copy(update={"grid": grid}))
    assert plan.limited_by == f"the rating of {first.name}"
    assert 0.8 * spare_kva < max(abs(x.kva) for x in plan.schedules[0].setpoints) <= spare_kva


def deepest_drop_pu(plan):
    return max(slot.drop_pu for slot in plan.voltages)


def test_a_low_live_voltage_or_a_heavy_forecast_leaves_only_the_margin(tmp_path):
    campaign = chain(2).campaign(tmp_path, [2], kva=2000, slots=4, uncertainty=EXACT)
    healthy = plan_probes(campaign, {"i2": Capability(kva=2000, u_pu=(0.99,))})
    sagging = plan_probes(campaign, {"i2": Capability(kva=2000, u_pu=(0.94,))})
    heavy = FeederState(forecast={"2": Forecast(p_kw=2500, q_kvar=1500)})
    assert deepest_drop_pu(healthy) > 0.008
    assert 0 < deepest_drop_pu(sagging) <= 0.005
    assert 0 < deepest_drop_pu(plan_probes(campaign, state=heavy)) <= 0.005
    assert (healthy.notes, sagging.notes[0][:17]) == ((), "i2 reads 0.940 pu")


@pytest.mark.usefixtures("shared")
def test_a_feeder_that_is_outside_its_limits_still_gets_a_plan():
    plan = plan_probes(random_campaign("ieee34", np.random.default_rng(0), slots=4))
    still, *probed = plan.voltages
    assert still.u_min_pu < 0.95
    assert min(slot.u_min_pu for slot in probed) >= still.u_min_pu - 0.005
    assert 0.004 < deepest_drop_pu(plan) <= 0.005
    assert "0.7 pu" in plan.notes[0]
    assert plan.margin_used_pu == pytest.approx(0.005, rel=0.2)
    assert "u_margin_pu" in plan.notes[-1]


def test_a_plan_with_room_uses_no_margin_and_gives_the_step_that_opendss_finds(tmp_path):
    campaign = chain(2).campaign(tmp_path, [2], slots=4, uncertainty=EXACT)
    plan, plant = plan_probes(campaign), Plant(campaign)
    plant.begin_cycle(loads_kva=plant.loads.filed_kva)
    u_pu = [abs(plant.solve(slot).voltages_pu) for slot in [{}, *slots_of(plan), {}]]
    assert plan.largest_step_pu == pytest.approx(abs(np.diff(u_pu, axis=0)).max(), rel=1e-3)
    assert (plan.margin_used_pu, plan.notes) == (0, ())


def test_rated_currents_follow_the_taps_and_the_transformers_own_impedance(shared):
    campaign = random_campaign("ieee13", np.random.default_rng(0), uncertainty=only())
    plant, layout = Plant(campaign), Layout(campaign.grid)
    plant.network.scale_transformer("xfm1", 1.5, 1.5)
    flow = plant.begin_cycle(loads_kva=0.4 * plant.loads.filed_kva)
    taps = np.array([plant.network.state().taps[unit.name] for unit in layout.regulators])
    assert abs(taps - layout.tap_ratios).max() > 0.01
    scales = np.array([1.5 if x.name == "xfm1" else 1 for x in layout.service_transformers])
    settings = Settings(tap_ratios=taps, transformer_r_scales=scales, transformer_x_scales=scales)
    monitored, state = (
        MonitoredQuantities(layout),
        np.pad(flow.voltages_pu, (0, len(layout.source_rows))),
    )
    shares = abs(monitored.to_currents(Network(layout, settings)) @ state) / monitored.ratings_kva
    for name in ("xfm1", layout.regulators[0].name):
        ours = shares[np.array(monitored.conductor_names) == name].max()
        assert ours == pytest.approx(plant.circuit.loadings()[name], rel=0.01)


def learned_chain(tmp_path, **keys):
    return chain(3).campaign(tmp_path, [1, 2, 3], kva=2000, slots=4, uncertainty={}, **keys)


def reading(*u_pu):
    return {f"i{n}": Capability(kva=2000, u_pu=(u,)) for n, u in enumerate(u_pu, start=1)}


def test_live_readings_give_room_that_one_faulty_sensor_cannot(tmp_path):
    campaign = learned_chain(
        tmp_path, limits={"u_min_pu": 0.94, "u_max_pu": 1.04, "u_step_pu": 0.05}
    )
    unread = plan_probes(campaign)
    healthy = plan_probes(campaign, reading(0.994, 0.99, 0.988))
    sagging = plan_probes(campaign, reading(0.947, 0.943, 0.941))
    flattered = plan_probes(campaign, reading(0.947, 0.943, 0.99))
    assert deepest_drop_pu(healthy) > 0.008
    assert healthy.margin_used_pu == 0
    assert healthy.voltages[0].u_min_pu == pytest.approx(0.988, abs=0.004)
    assert 0 < deepest_drop_pu(unread) <= 0.005
    for plan in (sagging, flattered):
        assert deepest_drop_pu(plan) <= 0.005
        assert "lower limit" in plan.one_sided_since


def rises_in_opendss(campaign, source_pu):
    """A plan from the plant's own voltages, those with no probe, and their rise in each slot."""
    plant = Plant(campaign)
    flow = plant.begin_cycle(loads_kva=plant.loads.filed_kva, source_scale=source_pu)
    still, nodes = abs(flow.voltages_pu), campaign.grid.phase_nodes
    now = {
        x.id: Capability(kva=x.kva, u_pu=tuple(still[list(nodes[x.bus].values())]))
        for x in campaign.inverters
    }
    plan = plan_probes(campaign, now)
    return plan, still, np.abs([plant.solve(slot).voltages_pu for slot in slots_of(plan)]) - still


@pytest.mark.parametrize(("source_pu", "outward"), [(1.065, 1), (0.945, -1)])
def test_a_voltage_outside_its_limits_is_only_moved_back(tmp_path, source_pu, outward):
    plan, still, rises = rises_in_opendss(learned_chain(tmp_path), source_pu)
    assert (abs(still - 1) > 0.05).all()
    assert (outward * rises).max() < 1e-6
    assert np.ptp(rises[:, -1]) > 0.001
    assert ("upper" if outward > 0 else "lower") in plan.one_sided_since
    assert not any("u_margin_pu" in note for note in plan.notes)
    assert all(np.mean([x.p_kw for x in s.setpoints]) == pytest.approx(0) for s in plan.schedules)


def test_a_feeder_outside_both_limits_is_probed_only_by_leave(tmp_path):
    def campaign(**limits):
        limits |= {"u_min_pu": 0.999, "u_max_pu": 1.0}
        return chain(3).campaign(tmp_path, [1, 2], kva=2000, slots=4, uncertainty={}, limits=limits)

    plan, *_ = rises_in_opendss(campaign(), 1.01)
    assert (plan.schedules, plan.one_sided_since) == ((), None)
    assert "only measures" in plan.notes[-1]
    plan, _, rises = rises_in_opendss(campaign(never_further_out=False), 1.01)
    assert 0.001 < abs(rises).max() <= 0.005
    assert "u_margin_pu" in plan.notes[-1]


def test_no_credit_is_taken_for_a_slow_inverters_offset():
    sensitivities = np.ones((1, 1, 4), dtype=np.float32)
    probe = np.array([[-2j, 1j], [-3j, 0]])
    in_step, slow = (AsPlanned(sensitivities, np.ones(2), "ab", x) for x in ((), (0,)))
    assert in_step.usage(probe)[0, 0] < 0
    assert slow.usage(probe)[0, 0] >= 1


def test_the_screen_follows_the_loads_that_were_learned(tmp_path):
    campaign = learned_chain(tmp_path)
    light = MeterHistory(("1", "2", "3"), 3600 * np.arange(1, 241), 3600, np.full((240, 3), 20.0))
    learner = Learner(campaign, light)
    at = datetime(1970, 1, 12, tzinfo=UTC)
    learner.catch_up(at)
    later = at + timedelta(minutes=1)
    before, after = (
        OperatingRange(Situation.of(campaign, calibration=learned, at=later))
        for learned in (None, learner.calibration)
    )
    assert before.point.loads_kva.real.min() > 100
    assert after.point.loads_kva.real == pytest.approx(20, rel=0.1)
    assert after.corner_u_pu.min() > before.corner_u_pu.min() + 0.01


def test_a_sample_of_ports_gives_no_more_room_than_all_of_them(shared, monkeypatch):
    limits = {"u_min_pu": 0.5, "u_max_pu": 1.5}
    situation = Situation.of(random_campaign("ieee123", np.random.default_rng(0), limits=limits))
    exact = SafetyScreen(situation).limits.spare_pu
    monkeypatch.setattr(feeder_limits, "MOST_EXACT_PORTS", 64)
    excess = SafetyScreen(situation).limits.spare_pu - exact
    assert excess.min() < 0
    assert excess.max() < 0.001
