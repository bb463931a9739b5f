"""The most probable unknowns, by Gauss-Newton steps from the prior."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.model import Linearisation, Model
from orchestrator.probing.estimation.posterior import Posterior, posterior_of

MAX_ITERATIONS = 25
SETTLED = 0.01  # the squared length of a last step, in the posterior's standard deviations
STALE_REACH = 0.02  # how far the unknowns may move before the slope is taken again
COSTLY_JACOBIAN = 3e7  # entries
LONGEST_REACH = 1.5
SLACK_PU = 1e-6  # how closely to solve a flow that the next step will leave far behind
HALVINGS = 6
SMALLEST_P_VALUE = 1e-4
TOLERATED_EXCESS = 1.25


@dataclass(frozen=True)
class Fit:
    model: Model
    z: RealArray
    flow: Flow
    slope: Linearisation
    posterior: Posterior
    optimum: RealArray  # of the linearised model: `z` and one last, negligible step
    residuals: RealArray  # whitened, at that optimum
    chi_square: float
    iterations: int
    converged: bool

    @property
    def degrees_of_freedom(self) -> int:
        """Each unknown with a real prior is also a reading of itself; the others use one up."""
        model, unknowns = self.model, self.model.unknowns
        unbounded = 0
        if model.placement.uncertainty.load_prior is None:
            unbounded = len(unknowns.columns(unknowns.load_p, unknowns.load_q))
        return max(int(model.present.sum()) + len(model.evidence.values) - unbounded, 1)

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees_of_freedom, self.chi_square))

    @property
    def fits(self) -> bool:
        """False once the misfit is both beyond chance and enough to spoil the error bars."""
        slight = self.chi_square < TOLERATED_EXCESS * self.degrees_of_freedom
        return self.converged and (slight or self.p_value > SMALLEST_P_VALUE)


def fit(model: Model, *, max_iterations: int = MAX_ITERATIONS) -> Fit:
    """Raises `PowerFlowError` if the feeder cannot carry the metered injections at all.

    Steps are limited in length, but may raise the cost: with sharp sensors the optimum lies in a
    narrow curved valley, which full steps cross and descend far sooner than damped ones.
    """
    # Where one slope takes many seconds, start near the answer and keep it while it serves.
    costly = model.measured.size * model.size > COSTLY_JACOBIAN and len(model.measured) > 1
    z = _from_first_slot(model) if costly else np.zeros(model.size)
    stale_reach = np.inf if costly else STALE_REACH
    flow = model.flow(z, slack_pu=SLACK_PU)
    slope_at = None
    for iteration in range(1, max_iterations + 1):
        if slope_at is None or model.unknowns.reach(z - slope_at) > stale_reach:
            slope, slope_at, previous = model.linearise(flow), z, np.inf
            posterior = posterior_of(slope.jacobian)
        residuals = model.whitened(z, flow, slope)
        step = posterior.mean(residuals + slope.jacobian @ z) - z
        explained = slope.jacobian @ step
        left, optimum = residuals - explained, z + step
        length = float(explained @ explained + step @ step)
        chi_square = float(left @ left + optimum @ optimum)
        converged = length < SETTLED + 1e-4 * chi_square
        if converged or iteration == max_iterations:
            break
        try:
            z, flow = _advance(model, z, step, flow)
        except PowerFlowError:
            break
        if length > previous / 2:
            slope_at = None
        previous = length
    return Fit(model, z, flow, slope, posterior, optimum, left, chi_square, iteration, converged)


def _from_first_slot(model: Model) -> RealArray:
    first = Model(model.placement, model.observations.only([0]), model.beliefs, model.evidence)
    found = fit(first, max_iterations=4)
    z = np.zeros(model.size)
    if found.converged or found.chi_square < 10 * found.degrees_of_freedom:
        ours, theirs = (each.unknowns.columns(each.unknowns.gaps) for each in (model, first))
        z[np.delete(np.arange(model.size), ours)] = np.delete(found.z, theirs)
    return z


def _advance(model: Model, z: RealArray, step: RealArray, flow: Flow) -> tuple[RealArray, Flow]:
    reach = model.unknowns.reach(step)
    step = step / max(1.0, reach / LONGEST_REACH)
    for _ in range(HALVINGS):
        try:
            slack_pu = SLACK_PU * min(reach, 1.0) ** 2
            return z + step, model.flow(z + step, flow.port_voltages, slack_pu)
        except PowerFlowError:
            step = step / 2
    return z + step, model.flow(z + step, flow.port_voltages)
