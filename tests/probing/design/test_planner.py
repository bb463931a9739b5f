"""What a plan holds, how it is timed, and that it beats the baselines."""

import pickle
from datetime import UTC, datetime
from itertools import groupby

import numpy as np
import pytest

from benchmarks.probing.design import errors_kw
from orchestrator import InputError, load_campaign
from orchestrator.campaign.sections.limits import Limits
from orchestrator.probing.backtest import Learner
from orchestrator.probing.capability import Capability
from orchestrator.probing.design import about_loads
from orchestrator.probing.design.planner import Planner, plan_probes
from orchestrator.probing.situation import Situation
from simulators.plant import Plant
from tests.support import CONFIGS
from tests.support.line_tables import chain, hub, table


def changed(campaign, **by_id):
    inverters = tuple(x.model_copy(update=by_id.get(x.id, {})) for x in campaign.inverters)
    return campaign.model_copy(update={"inverters": inverters})


def test_a_plan_depends_only_on_its_inputs_and_seed(tmp_path):
    campaign = chain(5).campaign(tmp_path, [2, 5], slots=4)
    plan = plan_probes(campaign)
    assert pickle.loads(pickle.dumps(plan)) == plan_probes(pickle.loads(pickle.dumps(campaign)))
    assert plan_probes(campaign, seed=1).schedules != plan.schedules


def test_pv_curtails_and_is_counted_while_a_battery_ends_neutral(tmp_path):
    campaign = changed(chain(5).campaign(tmp_path, [2, 5], slots=6, slot_s=2), i5={"kind": "pv"})
    now = {"i2": Capability(kva=300, p_kw=-40), "i5": Capability(kva=300, p_kw=200)}
    plan = plan_probes(campaign, now)
    battery, pv = (np.array([x.kva for x in each.setpoints]) for each in plan.schedules)
    assert battery.real.mean() == pytest.approx(-40)
    assert 0 <= pv.real.min() < pv.real.max() <= 200
    assert max(abs(battery).max(), abs(pv).max()) <= 300
    assert plan.curtailed_kwh == pytest.approx((200 - pv.real).sum() * 2 / 3600)
    assert plan.cycled_kwh == pytest.approx(abs(battery.real + 40).sum() / 2 * 2 / 3600)
    assert plan.without(["i2"]).cycled_kwh == 0


def test_inverters_that_cannot_probe_are_left_as_meters(tmp_path):
    campaign = changed(chain(5).campaign(tmp_path, [0, 1, 2, 3, 4], meters=[]), i2={"kind": "pv"})
    now = {id_: Capability(kva=300) for id_ in ("i0", "i3", "i4")}
    now["i2"] = Capability(kva=300, q_min_kvar=0, q_max_kvar=0)
    plan = plan_probes(campaign, now, present=["i0", "i1", "i2", "i3"])
    assert [schedule.id for schedule in plan.schedules] == ["i3"]
    assert plan.left_as_meters == {
        "i0": "it sits at the source, where a probe reaches no line",
        "i1": "it reported no capability",
        "i2": "it has no power to spare",
    }


@pytest.mark.parametrize("p_kw", [float("nan"), float("inf")])
def test_a_capability_that_is_not_a_number_moves_nothing(tmp_path, p_kw):
    now = {"i2": Capability(kva=300, p_kw=p_kw), "i3": Capability(kva=300)}
    plan = plan_probes(chain(3).campaign(tmp_path, [2, 3], slots=2), now)
    assert [schedule.id for schedule in plan.schedules] == ["i3"]


@pytest.mark.parametrize(
    ("keys", "responses_s", "slots", "slot_s", "meters"),
    [
        ({}, (0, 0), 20, 1, []),
        ({"slot_s": 3}, (0, 0), 6, 3, []),
        ({"slot_s": 0.1}, (0, 0), 20, 0.1, []),
        ({}, (0.5, 2), 8, 2.5, []),
        ({}, (0.5, 10), 20, 1, []),
        ({"slots": 4}, (0.5, 10), 4, 3.125, []),
        ({}, (8, 30), 2, 10, []),
        ({"slots": 6}, (2, 4), 6, 2.5, []),
        ({"slots": 6, "limits": {"interval_s": 30}}, (2, 4), 6, 5, []),
        ({"slots": 1}, (0, 0), 1, 1, ["i2", "i4"]),
    ],
)
def test_slots_fit_the_devices_and_the_interval(tmp_path, keys, responses_s, slots, slot_s, meters):
    # One response time comes from the campaign, and the other from the agent.
    campaign = changed(
        chain(4).campaign(tmp_path, [2, 4], **keys), i2={"response_s": responses_s[0]}
    )
    now = {"i2": Capability(kva=300), "i4": Capability(kva=300, response_s=responses_s[1])}
    plan = plan_probes(campaign, now)
    assert (plan.slots, plan.slot_s, list(plan.left_as_meters)) == (slots, slot_s, meters)


def changes_kva(schedule):
    return np.array([x.kva for x in schedule.setpoints]) - schedule.nominal.kva


@pytest.mark.parametrize(("response_s", "held"), [(3, [3, 3, 3, 3]), (5, [6, 6]), (30, [6, 6])])
def test_a_slow_inverter_holds_each_setpoint_while_the_others_step(tmp_path, response_s, held):
    campaign = chain(4).campaign(tmp_path, [2, 4], slots=12, limits={"interval_s": 12})
    plan = plan_probes(changed(campaign, i4={"response_s": response_s}))
    quick, slow = map(changes_kva, plan.schedules)
    assert [len(list(run)) for _, run in groupby(slow.round(9))] == held
    assert np.diff(quick).all()
    assert slow.real.sum() == pytest.approx(0, abs=1e-6)
    assert "own pace: i4" in plan.notes[0]


def test_for_real_loads_each_step_is_followed_by_its_opposite(tmp_path):
    campaign = changed(
        chain(5).campaign(tmp_path, [2, 5], slots=7, uncertainty={}), i5={"kind": "pv"}
    )
    now = {"i2": Capability(kva=300), "i5": Capability(kva=300, p_kw=50)}
    battery, pv = map(changes_kva, plan_probes(campaign, now).schedules)
    assert abs(battery[:6]).min() > 1
    assert battery[0:6:2] == pytest.approx(-battery[1:6:2])
    assert (pv[0:6:2].imag * pv[1:6:2].imag <= 0).all()
    assert np.maximum(pv[0:6:2].real, pv[1:6:2].real) == pytest.approx(0, abs=1e-6)
    assert (battery[6], pv[6]) == (0, 0)


def test_auto_slots_reach_the_certificate_when_the_interval_allows(tmp_path):
    campaign = hub(11).campaign(tmp_path, [1], data="magnitude", slot_s=0.5)
    assert plan_probes(campaign).slots == 22


def test_slots_that_outlast_the_interval_are_refused(tmp_path):
    campaign = chain(2).campaign(tmp_path, [2]).model_copy(update={"slots": 21})
    with pytest.raises(InputError, match=r"21 × 1 s.*limits\.interval_s"):
        plan_probes(campaign)


def test_an_unknown_device_is_refused(tmp_path):
    with pytest.raises(InputError, match="no device i9"):
        plan_probes(chain(2).campaign(tmp_path, [2]), present=["i9"])


def test_the_variances_gradient_matches_finite_differences(tmp_path):
    random = np.random.default_rng(0)
    situation = Situation.of(chain(5).campaign(tmp_path, [2, 5]))
    model = about_loads.about_loads(situation, 4, np.array([50 + 50j, 80 + 20j]), random)
    probe, step = random.normal(0, 50, (2, 4, 2, 2)) @ [1, 1j]
    change = (
        model.variance(probe + 1e-5 * step)[0] - model.variance(probe - 1e-5 * step)[0]
    ) / 2e-5
    assert np.vdot(model.variance(probe)[1], step).real == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("in_groups", [False, True])
def test_designed_probes_beat_both_baselines(monkeypatch, in_groups):
    if in_groups:
        monkeypatch.setattr(about_loads, "MOST_ENTRIES", 0)
    campaign = load_campaign(CONFIGS / "baran-wu-33.yaml").model_copy(update={"slots": 8})
    unprobed, random, diverse, designed = errors_kw(campaign, seed=0)
    assert designed < 0.97 * min(random, diverse) < unprobed


def after_probing(campaign, only, cycles):
    """The situation once the estimator has seen some cycles in which only these inverters moved."""
    plant, learner = Plant(campaign), Learner(campaign)
    slots = [dict.fromkeys(only, 200 * step) for step in (1, -1, 1j, -1j) * 2]
    for hour in range(cycles):
        at = datetime.fromtimestamp(3600 * hour, UTC)
        assert learner.estimate(plant.probe(slots, 3600 * hour).readings, at).good
    return {"calibration": learner.calibration, "at": datetime.fromtimestamp(3600 * cycles, UTC)}


def test_probes_go_to_the_branch_that_is_still_unknown(tmp_path):
    feeder = table([(0, 1), (1, 2), (2, 3), (1, 4), (4, 5)])
    limits = {"u_step_pu": 0.002}
    campaign = feeder.campaign(tmp_path, [3, 5], slots=4, uncertainty={}, limits=limits)

    def share_of_i3(known):
        planner = Planner(Situation.of(campaign, **after_probing(campaign, [known], 3)))
        sizes = (abs(planner.design(0).probe) ** 2).sum(axis=0)
        return sizes[0] / sizes.sum()

    assert share_of_i3("i5") > share_of_i3("i3") + 0.2


def test_min_gain_skips_a_probe_only_once_there_is_little_left_to_learn(tmp_path):
    limits = {"min_gain": 0.25}
    campaign = chain(4).campaign(tmp_path, [2, 4], slots=4, uncertainty={}, limits=limits)
    assert len(plan_probes(campaign).schedules) == 2
    planner = Planner(Situation.of(campaign, **after_probing(campaign, ["i2", "i4"], 8)))
    plan = planner.plan(planner.design(0))
    assert (plan.schedules, plan.slots, plan.largest_step_pu) == ((), 4, 0)
    assert set(plan.left_as_meters.values()) == {"a probe would teach next to nothing"}
    assert "this cycle only measures" in plan.notes[-1]


def test_min_gain_shrinks_a_probe_whose_last_part_adds_little(tmp_path):
    campaign = chain(4).campaign(tmp_path, [2, 4], slots=4, uncertainty={})
    thrifty = campaign.model_copy(update={"limits": Limits(min_gain=0.3)})
    full, cut = plan_probes(campaign), plan_probes(thrifty)
    assert 0 < cut.largest_step_pu < 0.6 * full.largest_step_pu
    assert "of its size" in " ".join(cut.notes)


def test_on_a_large_feeder_inverters_step_apart_and_up_to_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.probing.design.planner.LARGE", 0)
    plan = plan_probes(chain(5).campaign(tmp_path, [2, 3, 5], kva=1000, slots=12, uncertainty={}))
    steps = np.array([schedule.changes_kva for schedule in plan.schedules])
    assert np.linalg.matrix_rank(np.vstack([steps.real, steps.imag])) >= 5
    assert plan.limited_by
    assert steps.sum(axis=1) == pytest.approx(0, abs=1e-6)
