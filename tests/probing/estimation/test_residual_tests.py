"""The quick ways to a joint test, against its definition in dense matrices."""

import numpy as np
import pytest

from orchestrator.probing.diagnosis.residual_tests import ResidualTests
from orchestrator.probing.estimation.estimator import case_of
from tests.support.cycles import configured, cycle


def by_definition(fit, effects, profiles, mixing=None):
    linear, rows = fit.linear, fit.linear.gradients[effects]
    signatures = [
        np.outer(x, row) for x in profiles for row in (rows if mixing is None else mixing @ rows)
    ]
    whitened = linear.noise.whitened(np.array(signatures))
    flat, condensed = whitened.reshape(len(whitened), -1), linear.condensed(whitened)
    jacobian = linear.jacobian.dense()
    innovations = np.eye(len(jacobian)) + jacobian @ jacobian.T
    left = flat @ flat.T - condensed.T @ (condensed - np.linalg.solve(innovations, condensed))
    scores = flat @ fit.residuals_left.ravel()
    return scores @ np.linalg.solve(left, scores)


@pytest.mark.parametrize("slots", [1, 2, 8])
@pytest.mark.parametrize("model", ["stated", "learned"])
def test_joint_tests_are_as_defined(model, slots):
    campaign = configured("demo", load_model=model, load_prior=0.3 if model == "stated" else None)
    fit = case_of(campaign, cycle(campaign, slots=slots).readings).fit()
    tests, first_channel = ResidualTests(fit), fit.model.placement.parameters.count
    groups = [[first_channel + k for k in channels] for channels in ([5], [2, 5], [7, 1, 2])]
    expected = [by_definition(fit, group, tests.each_slot) for group in groups]
    assert tests.free(groups) == pytest.approx(expected, rel=1e-3)
    for profiles in (tests.onwards[-1:], tests.onwards[:2]):
        expected = by_definition(fit, groups[-1], profiles)
        assert tests.joint(groups[-1], profiles) == pytest.approx(expected, rel=1e-3)
    effects, throughout = groups[-1], tests.onwards[:1]
    each = by_definition(fit, effects, throughout)
    assert tests.constant(effects) == pytest.approx(each, rel=1e-3)
    as_one = by_definition(fit, effects, throughout, mixing=np.ones((1, len(effects))))
    assert tests.shared(np.array(effects)) == pytest.approx(as_one, rel=1e-3)
