"""The most probable unknowns, by Gauss-Newton steps from what was known before."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.factored import BlockRows
from orchestrator.probing.estimation.jacobian import Linearisation, by_slot, linearise
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.posterior import (
    LARGEST_EXACT,
    ByReadings,
    ByUnknowns,
    Posterior,
)

MAX_ITERATIONS = 25
SETTLED = 0.01  # the squared length of a last step, in the posterior's standard deviations
SHARP_REACH = 0.02  # how far the unknowns may move before the Jacobian is taken again
BLUNT_REACH = 0.25  # the same, where only first-order information is used
LONGEST_REACH = 1.5
SLACK_PU = 1e-6  # how closely to solve a flow that the next step will leave far behind
HALVINGS = 6
GROSS_MISFIT = 16.0  # a learned model widens its error bars up to four times, and no further
SMALLEST_P_VALUE = 1e-4
STATED_EXCESS, LEARNED_EXCESS = 1.25, 1.5  # of chi-square, that leave the error bars sound


@dataclass(frozen=True)
class Fit:
    model: Model
    xi: RealArray
    flow: Flow
    linear: Linearisation
    at_start: Linearisation  # before these readings moved the loads
    posterior: Posterior
    step: RealArray  # the last, negligible one, to the optimum of the linearised model
    residuals: RealArray  # at `xi`, whitened: the mean's, then each contrast's
    condensed: RealArray  # the same, as data for the Jacobian's rows
    left: RealArray  # and those at the optimum
    iterations: int
    converged: bool = False

    @property
    def x(self) -> RealArray:
        return self.model.prior.values(self.xi)

    @cached_property
    def innovations(self) -> RealArray:
        """The data for the Jacobian's rows, less what was known before."""
        return self.condensed + self.linear.jacobian @ (self.xi - self.model.recalled)

    @cached_property
    def residuals_left(self) -> RealArray:
        """The residuals at the optimum, in full."""
        explained, channels = self.condensed - self.left, self.residuals.shape[1]
        parts = explained[:channels], self.linear.contrasts.expanded(explained[channels:])
        return self.residuals - np.concatenate(parts).reshape(-1, channels)

    @cached_property
    def chi_square(self) -> float:
        unseen = max(float((self.residuals**2).sum() - self.condensed @ self.condensed), 0.0)
        moved = self.xi + self.step - self.model.recalled
        return unseen + float(self.left @ self.left) + _prior_cost(self.model, moved)

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Each unknown with a real prior is also a reading of itself; the others use one up."""
        model, placement = self.model, self.model.placement
        repeated = model.present[1:, placement.scada[placement.channels.point]].sum()
        unbounded = 2 * len(placement.loads) * (placement.uncertainty.load_prior is None)
        return max(int(model.present.sum() - repeated) - unbounded, 1)

    @cached_property
    def mean_information(self) -> RealArray:
        """The inverse covariance of the mean's residuals, given the contrasts."""
        return self.posterior.unexplained(np.eye(len(self.left), len(self.linear.mean_rows)))

    @cached_property
    def mean_chi_square(self) -> float:
        """The part of chi-square that the mean adds to the contrasts': what judges the loads."""
        residuals = self.left[: len(self.linear.mean_rows)]
        return float(residuals @ np.linalg.solve(self.mean_information, residuals))

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.degrees_of_freedom, self.chi_square))

    @cached_property
    def misfit(self) -> float:
        """Chi-square over its degrees of freedom; or 1, if that is slight or within chance."""
        if self.model.stated:
            return _excess(self.chi_square, self.degrees_of_freedom, STATED_EXCESS)
        return max(
            _excess(self.chi_square, self.degrees_of_freedom, LEARNED_EXCESS),
            _excess(self.mean_chi_square, int(self.model.read.sum()), LEARNED_EXCESS),
        )

    @property
    def fits(self) -> bool:
        return self.converged and self.misfit == 1

    @property
    def usable(self) -> bool:
        """Whether it gives an estimate, if need be with wider error bars."""
        return self.converged and self.misfit <= (1 if self.model.stated else GROSS_MISFIT)


def fit(
    model: Model,
    start: RealArray | None = None,
    *,
    max_iterations: int = MAX_ITERATIONS,
    rough: bool = False,
) -> Fit:
    """Raises `PowerFlowError` if the feeder cannot carry the metered injections at all.

    Steps are limited in length, but may raise the cost: with sharp sensors the optimum lies in a
    narrow curved valley, which full steps cross and descend far sooner than damped ones. A `rough`
    fit ends once it is within reach of one Jacobian.
    """
    sharp = model.stated and (by_slot(model) or model.prior.size <= LARGEST_EXACT)
    stale_reach = SHARP_REACH if sharp else BLUNT_REACH if not model.stated else np.inf
    xi = model.recalled if start is None else start
    flow = model.flow(model.prior.values(xi), slack_pu=SLACK_PU)
    linear_at = at_start = None
    for iteration in range(1, max_iterations + 1):
        residuals = model.residuals(model.prior.values(xi), flow)
        if linear_at is None or model.unknowns.reach(xi - linear_at) > stale_reach:
            linear, linear_at, previous = linearise(model, flow, residuals), xi, np.inf
            posterior = posterior_of(model, linear.jacobian)
        at_start, whitened = at_start or linear, linear.noise.whitened(residuals)
        # xi - recalled = inv(I + E'E + H'H) H' (z - h(x) + H (xi - recalled))
        moved, condensed = xi - model.recalled, linear.condensed(whitened)
        optimum, left = posterior.fitted(condensed + linear.jacobian @ moved)
        step, explained = optimum - moved, condensed - left
        length = float(explained @ explained) + _prior_cost(model, step)
        found = Fit(
            model, xi, flow, linear, at_start, posterior, step, whitened, condensed, left, iteration
        )
        if length < SETTLED + 1e-4 * found.chi_square or (
            rough and model.unknowns.reach(step) < BLUNT_REACH
        ):
            return replace(found, converged=True)
        if iteration < max_iterations:
            try:
                xi, flow = _advance(model, xi, step, flow)
            except PowerFlowError:
                break
        if length > previous / 2:
            linear_at = None
        previous = length
    return found


def posterior_of(model: Model, jacobian: BlockRows) -> Posterior:
    if model.stated and model.prior.size <= max(LARGEST_EXACT, len(jacobian)):
        return ByUnknowns(jacobian.dense(), model.knowledge.settled.rows)
    return ByReadings(jacobian, model.knowledge.posterior)


def _prior_cost(model: Model, moved: RealArray) -> float:
    rows = model.knowledge.rows
    by_evidence = rows @ moved[: rows.width]
    return float(moved @ moved + by_evidence @ by_evidence)


def _excess(chi_square: float, degrees: int, tolerated: float) -> float:
    beyond_chance = (
        chi_square > tolerated * degrees and chdtrc(degrees, chi_square) <= SMALLEST_P_VALUE
    )
    return chi_square / max(degrees, 1) if beyond_chance else 1.0


def _advance(model: Model, xi: RealArray, step: RealArray, flow: Flow) -> tuple[RealArray, Flow]:
    reach = model.unknowns.reach(step)
    step = step / max(1.0, reach / LONGEST_REACH)
    for _ in range(HALVINGS):
        try:
            slack_pu = SLACK_PU * min(reach, 1.0) ** 2
            return xi + step, model.flow(
                model.prior.values(xi + step), flow.port_voltages, slack_pu
            )
        except PowerFlowError:
            step = step / 2
    return xi + step, model.flow(model.prior.values(xi + step), flow.port_voltages)
