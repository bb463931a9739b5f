"""The numerical rank, against the paper's own Jacobian over all slots' voltages."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from orchestrator import check, load_campaign
from orchestrator.probing.channels import THETA
from orchestrator.probing.design.planner import planned_outputs
from orchestrator.probing.estimation.expected import expect
from orchestrator.probing.situation import Situation
from tests.support.line_tables import BASE_KV, chain, hub, random_table, table

CONSTANT_POWER = {"load_exponent": 0, "load_exponent_sigma": 0}


def voltages_and_admittance(feeder, injected_kva):
    """Per unit of 1 MVA."""
    count = len(injected_kva)
    admittance = np.zeros((count, count), dtype=complex)
    for ends, ohms in zip(feeder.edges, feeder.ohms, strict=True):
        admittance[np.ix_(ends, ends)] += BASE_KV**2 / ohms * np.array([[1, -1], [-1, 1]])
    power = (injected_kva - [feeder.loads_kva.get(bus, 0) for bus in range(count)]) / 1000
    voltages = np.ones(count, dtype=complex)
    for _ in range(40):
        voltages[1:] = 1 + np.linalg.solve(admittance[1:, 1:], (power / voltages).conj()[1:])
    return voltages, admittance


def weakest_in_paper(feeder, metered, data, injections_kva):
    """The least singular value over the largest, of equation (9) with the source held."""
    count = injections_kva.shape[1]
    unknown = sorted(set(feeder.loads_kva) - set(metered))
    known = sorted({*range(1, count), *metered} - set(unknown))
    read, coupled = [], []
    for injected_kva in injections_kva:
        v, admittance = voltages_and_admittance(feeder, injected_kva)
        dv = np.hstack([np.eye(count)[:, 1:], 1j * np.eye(count)[:, 1:]])
        ds = dv * (admittance @ v).conj()[:, None] + v[:, None] * (admittance @ dv).conj()
        ds /= abs(admittance).max()
        relative = (dv / v[:, None])[metered]
        angles = [relative.imag] * (data == "phasor")
        read.append(np.vstack([relative.real, *angles, ds[known].real, ds[known].imag]))
        coupled.append(np.vstack([ds[unknown].real, ds[unknown].imag]))
    differences = np.kron(np.diff(np.eye(len(read)), axis=0), np.eye(2 * len(unknown)))
    jacobian = np.vstack([block_diag(*read), differences @ block_diag(*coupled)])
    strengths = np.linalg.svd(jacobian, compute_uv=False)
    return strengths[-1] / strengths[0] if len(strengths) == jacobian.shape[1] else 0.0


def compared(tmp_path, seed, **keys):
    random = np.random.default_rng(seed)
    count = int(random.integers(3, 10))
    feeder = random_table(random, count)
    inverters = random.choice(range(1, count), random.integers(1, count // 2 + 1), False).tolist()
    data, slots = ["phasor", "magnitude"][seed % 2], int(random.integers(1, 7))
    campaign = feeder.campaign(tmp_path, inverters, data=data, slots=slots, **keys)
    report = check(campaign)
    injections = np.zeros((slots, count), dtype=complex)
    injections[:, inverters] = planned_outputs(Situation.of(campaign), report.plan)
    return report, weakest_in_paper(feeder, [0, *inverters], data, injections)


def test_rank_agrees_with_the_papers_jacobian(tmp_path):
    results = [compared(tmp_path, seed, uncertainty=CONSTANT_POWER) for seed in range(40)]
    clear = [(report, weakest) for report, weakest in results if not 1e-16 < weakest < 1e-12]
    assert [report.identifiable for report, _ in clear] == [x > 1e-14 for _, x in clear]
    assert len(clear) >= 30
    kinds = {(report.identifiable, report.theorem.holds) for report, _ in clear}
    assert kinds >= {(True, True), (True, False), (False, False)}


def test_two_leaves_on_the_stiff_source_are_certified_yet_seen_only_as_a_sum(tmp_path):
    report = check(table([(0, 1), (0, 2), (0, 3)]).campaign(tmp_path, [3], slots=4))
    assert report.theorem.holds
    assert not report.identifiable
    assert [(group.buses, group.sum_is_seen) for group in report.rank.hidden] == [
        (("1", "2"), True)
    ]
    assert not report.held_back_by_limits


def test_a_placement_that_no_theorem_certifies_can_have_full_rank(tmp_path):
    report = check(chain(4).campaign(tmp_path, [4], slots=6))
    assert report.theorem.min_slots is None
    assert report.identifiable


def test_a_load_that_no_device_can_see_is_not_called_a_sum(tmp_path):
    report = check(table([(0, 1), (0, 2)]).campaign(tmp_path, [1], meters=[], slots=2))
    assert [(group.buses, group.sum_is_seen) for group in report.rank.hidden] == [(("2",), False)]
    assert report.loads[0].support == "prior"


def test_meters_alone_cannot_use_more_slots(tmp_path):
    report = check(hub(2).campaign(tmp_path, meters=[0, 1], slots=6))
    assert (report.theorem.holds, report.rank.rank, report.rank.unknowns) == (True, 2, 4)


def test_the_report_says_when_only_the_limits_cost_the_rank(tmp_path):
    assert check(hub(2).campaign(tmp_path, [1], slots=2)).identifiable
    limits = {"u_min_pu": 0.9999, "u_max_pu": 1.0, "u_margin_pu": 0}
    report = check(hub(2).campaign(tmp_path, [1], slots=2, limits=limits))
    assert (report.identifiable, report.held_back_by_limits) == (False, True)
    assert "Larger probes would identify them, but the voltage at" in report.summary


def test_round_off_in_a_stiff_line_is_not_taken_for_rank(tmp_path):
    # Twin branches behind a line of a micro-ohm: only symmetry hides them, not the graph.
    feeder = table([(0, 1), (1, 2), (2, 3), (2, 4), (3, 5), (4, 6)], passive=[2, 3, 4])
    feeder.ohms[1:4], feeder.ohms[5] = 1e-6 + 1e-6j, feeder.ohms[4]
    feeder.loads_kva[6] = feeder.loads_kva[5]
    assert check(feeder.campaign(tmp_path, [1], slots=6)).rank.rank == 2


def test_the_angle_is_that_of_the_phasor(tmp_path):
    feeder = chain(2)
    situation = Situation.of(feeder.campaign(tmp_path, [2], meters=[], uncertainty=CONSTANT_POWER))
    flow = expect(situation, np.zeros((1, 1), dtype=complex)).flow
    channels = situation.placement.channels
    angle = channels.values(flow.network, flow.state)[0, channels.quantity == THETA]
    v = voltages_and_admittance(feeder, np.zeros(3))[0][2]
    assert angle == pytest.approx([np.arctan2(v.imag, v.real)])


@pytest.mark.parametrize("case", ["phasor", "magnitude", "meshed", "single-slot"])
def test_the_cases_that_are_solved_with_no_prior_are_identifiable(shared, case):
    report = check(load_campaign(shared / f"cases/bw33-{case}-exact/campaign.yaml"))
    assert report.identifiable
    assert {load.support for load in report.loads} == {"readings"}


@pytest.mark.parametrize(("slots", "at_most"), [(2, 10), (4, 14), (6, None)])
def test_on_a_large_feeder_a_crowded_lateral_bounds_the_rank(tmp_path, monkeypatch, slots, at_most):
    lateral = [(2, 6), *((bus, bus + 1) for bus in range(6, 10))]
    feeder = table([*((bus, bus + 1) for bus in range(5)), *lateral])
    campaign = feeder.campaign(tmp_path, [2, 4], slots=slots)
    exact = check(campaign).rank
    monkeypatch.setattr("orchestrator.probing.identifiability.rank.MANY_UNKNOWNS", 0)
    counted = check(campaign).rank
    if at_most is None:
        assert counted == exact
    else:
        assert exact.rank <= counted.rank == at_most < counted.unknowns
        assert [set(group.buses) for group in counted.hidden] == [{"6", "7", "8", "9", "10"}]
