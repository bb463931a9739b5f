"""The factored forms give what plain dense algebra does."""

import numpy as np
import pytest
from scipy import sparse

from orchestrator import estimate
from orchestrator.campaign.sections.devices import Meter
from orchestrator.campaign.state import FeederState
from orchestrator.probing.estimation import gradients
from orchestrator.probing.estimation.estimator import case_of
from orchestrator.probing.estimation.factored import BlockRows, Factored
from orchestrator.probing.estimation.posterior import ByReadings
from tests.support.cycles import configured, cycle

FLOW_METER = Meter(id="recloser", bus="crossing", line="pumps")


def sparsely_metered(name, inverters, *meters, **uncertainty):
    campaign = configured(name, **uncertainty)
    devices = {"inverters": campaign.inverters[inverters], "meters": (*campaign.meters, *meters)}
    return campaign.model_copy(update=devices)


@pytest.mark.parametrize(
    ("campaign", "switches"),
    [
        (sparsely_metered("baran-wu-33", slice(None, None, 4)), {}),
        (sparsely_metered("orchard-road", slice(-2, None), FLOW_METER), {}),
        (sparsely_metered("orchard-road", slice(2)), {"tie": True}),
    ],
    ids=["balanced", "unbalanced, with a flow meter", "meshed"],
)
def test_gradients_through_the_skeleton_are_those_of_the_whole_feeder(
    campaign, switches, monkeypatch
):
    case = case_of(campaign, cycle(campaign, slots=1).readings, FeederState(switches=switches))
    model, placement = case.model(case.expected_loads()), case.placement
    flow = model.flow(model.prior.centre)
    whole = gradients.gradients_at(placement, flow)
    monkeypatch.setattr(gradients, "LARGEST_UNREDUCED", 0)
    reduced = gradients.gradients_at(placement, flow)

    assert sparse.issparse(reduced.by_effect.left) and not sparse.issparse(whole.by_effect.left)
    assert len(placement.skeleton.nodes) < 0.7 * placement.layout.size
    for part in ("adjoints", "by_effect"):
        expected, found = (getattr(each, part).dense() for each in (whole, reduced))
        assert (abs(found - expected) <= 1e-7 * abs(expected).max(axis=0)).all()


@pytest.mark.parametrize("load_model", ["stated", "learned"])
def test_an_estimate_does_not_depend_on_the_reduction(load_model, monkeypatch):
    campaign = sparsely_metered("orchard-road", slice(3), FLOW_METER, load_model=load_model)
    readings = cycle(campaign, slots=4).readings

    def figures():
        result = estimate(campaign, readings)
        loads = [(x.p_kw, x.p_sigma_kw, x.q_kvar) for x in result.loads]
        responses = [(x.du_dp_pu_per_kw, x.du_dp_sigma_pu_per_kw) for x in result.response]
        return [result.fit.chi_square, *np.ravel(loads), *np.ravel(responses)]

    whole = figures()
    monkeypatch.setattr(gradients, "LARGEST_UNREDUCED", 0)
    assert figures() == pytest.approx(whole, rel=1e-3)


def random_rows(rng, count, width, sharpness=1.0):
    left = sparse.csr_array(rng.normal(size=(width, 9)) * (rng.random((width, 9)) < 0.3))
    some = Factored.placed(rng.normal(size=(5, 3)), rng.choice(width, 5, replace=False), width)
    return BlockRows([Factored(left, sharpness * rng.normal(size=(9, count))), some], width)


@pytest.mark.parametrize(("count", "sharpness"), [(6, 1.0), (14, 1e7)], ids=["plain", "redundant"])
def test_the_kalman_update_is_the_least_squares_solution(count, sharpness):
    rng = np.random.default_rng(0)
    evidence, jacobian = random_rows(rng, 4, 30), random_rows(rng, count, 40, sharpness)
    data = jacobian @ rng.normal(size=40) + rng.normal(size=len(jacobian))
    known = np.vstack([np.eye(40), evidence.widened(40).dense()])
    solver = np.linalg.pinv(np.vstack([known, jacobian.dense()]))
    covariance = solver @ solver.T

    posterior = ByReadings(jacobian, ByReadings(evidence))
    assert posterior.mean(data) == pytest.approx(solver[:, len(known) :] @ data, abs=1e-5)
    before, after = posterior.covariance_of(sparse.eye_array(40, format="csr"))
    assert before == pytest.approx(np.linalg.inv(known.T @ known).diagonal())
    assert after == pytest.approx(covariance, abs=1e-6)
    sigmas = np.linalg.norm(posterior.spread, axis=1)
    assert sigmas == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.15, abs=1e-5)


def test_what_sharp_readings_leave_is_right_in_every_direction():
    """A test of the fit divides each direction by its own small variance."""
    rng = np.random.default_rng(0)
    turns, onto = (np.linalg.qr(rng.normal(size=(n, 60)))[0] for n in (60, 90))
    strengths, surprises = np.geomspace(1, 2e5, 60), rng.normal(size=60)
    rows = Factored.placed(onto * strengths @ turns.T, np.arange(90), 90)
    sigmas = np.hypot(1, strengths)

    _, left = ByReadings(BlockRows([rows], 90)).fitted(turns @ (sigmas * surprises))
    assert sigmas * (left @ turns) == pytest.approx(surprises, abs=1e-3)


def test_products_keep_the_unknowns_that_all_share():
    rng = np.random.default_rng(0)
    left = rng.normal(size=(400, 200)) * (rng.random((400, 200)) < 0.02)
    left[:3], left[:, 150:] = rng.normal(size=(3, 200)), 0
    rows = Factored(sparse.csr_array(left), rng.normal(size=(200, 120)))

    assert rows.products(rows) == pytest.approx(rows.dense().T @ rows.dense())
    assert len(rows.trimmed().core) == 150
    assert rows.trimmed().dense() == pytest.approx(rows.dense())
