"""The search for a box of active powers, all of which keeps the feeder within its limits.

`ranges` holds each inverter's export, and then each one's import. A row's `headroom` is for its
linear rise, `per_kw @ ranges`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from orchestrator.errors import GridprobeError, PowerFlowError
from orchestrator.grid.feeder import IndexArray, Mask, RealArray
from orchestrator.probing.dispatch.constraints import Constraints, Draws
from orchestrator.probing.dispatch.corners import CornerCheck
from orchestrator.probing.dispatch.scenarios import Scenarios
from orchestrator.probing.dispatch.sharing import equal_shares, greatest_total

MOST_ROUNDS = 13
FREE_ROUNDS = 3  # after these the ranges only shrink
IN_HAND = 0.995  # so that the power flow seldom asks for another round
SETTLED = 0.01  # of the total
WIDEST_MARGIN, MARGIN_HALVINGS = 4.0, 9  # in units of the distance from median to 5% quantile
LEAST_GAIN = 0.25
FAINT = 10  # negligible amounts: a row that all the inverters together move by less
NEAR = 0.2  # of its rise: a row that stays further from its limit is held to its worst draw


@dataclass(frozen=True)
class Allocation:
    """Ranges, and the headroom within which they were shared."""

    ranges: RealArray
    headroom: RealArray  # negative where a row has none to spare

    @property
    def at_risk(self) -> Mask:
        return self.headroom <= 0


class Allocator:
    """Shares out the linear headroom, checks that by power flow, corrects the headroom, repeats."""

    def __init__(self, scenarios: Scenarios, constraints: Constraints, rated_kw: RealArray) -> None:
        rules = scenarios.campaign.envelopes
        self._constraints, self._rated_kw = constraints, rated_kw
        self._corners = CornerCheck(scenarios, constraints)
        self._share = equal_shares if rules.sharing == "equal" else greatest_total
        self._allowed_risk = 1 - rules.confidence
        # What one limit needs alone. With less, one that is at risk could pass for sound.
        self._least_margin = float(ndtri(rules.confidence) / ndtri(0.95))
        self._per_kw = np.maximum(np.hstack([constraints.per_kw, -constraints.per_kw]), 0)
        faint = self._per_kw @ rated_kw < FAINT * constraints.negligible
        self.material_per_kw = _without_negligible(
            self._per_kw, rated_kw, constraints.negligible * ~faint
        )
        self.tolerated = constraints.negligible * faint
        """What even a row with no headroom may rise by, unless its weakest inverters took that."""

        exposed = np.flatnonzero(constraints.idle.peak > 0)
        at_idle = constraints.idle.of(exposed)
        self._idle_headroom = -constraints.idle.peak - constraints.negligible
        """In each row's worst draw."""
        self._idle_headroom[exposed] = -at_idle.max(axis=1) - constraints.negligible[exposed]
        self._lost = np.zeros(len(self._per_kw), dtype=bool)
        """The rows that are at risk whatever is shared. The others leave half the risk for that."""
        self._lost[exposed[_beyond_budget(at_idle > 0, self._allowed_risk / 2)]] = True

    def confirmed(self) -> tuple[Allocation, Draws]:
        """An allocation that the power flow bears out, and the draws at its worst corners."""
        largest = self._rated_kw
        allocation = self._linear_guess()
        for round_ in range(MOST_ROUNDS):
            ranges = allocation.ranges
            try:
                worst = self._corners.worst(*np.split(ranges, 2))
            except PowerFlowError:
                largest = ranges / 2
                allocation = Allocation(largest, allocation.headroom)
                continue
            holds = worst.risk(~allocation.at_risk) <= self._allowed_risk
            if holds and (round_ >= FREE_ROUNDS - 1 or np.array_equal(ranges, self._rated_kw)):
                return allocation, worst
            if round_ >= FREE_ROUNDS - 1:
                largest = ranges * IN_HAND ** (2 ** (round_ - FREE_ROUNDS + 1))
            better = self._corrected(ranges, worst, largest)
            if holds and better.ranges.sum() <= (1 + SETTLED) * ranges.sum():
                return allocation, worst
            allocation = better
        raise GridprobeError("The full power flow bore out none of those that were tried.")

    def _linear_guess(self) -> Allocation:
        least = self._idle_headroom
        expected = np.maximum(-self._constraints.idle.expected, self.tolerated)
        boldest = self._share(self.material_per_kw, expected, self._rated_kw)
        near = np.flatnonzero((least <= (1 + NEAR) * self._per_kw @ boldest) & ~self._lost)
        return self._with_least_margin(
            least, near, -self._constraints.idle.of(near), self._rated_kw
        )

    def _corrected(self, ranges: RealArray, worst: Draws, largest: RealArray) -> Allocation:
        """Each draw's headroom is divided by its gain: its true rise over the linear one."""
        idle, negligible = self._constraints.idle, self._constraints.negligible
        rise = self._per_kw @ ranges
        moved = (rise > 10 * negligible) & ~self._lost
        least = np.where(moved, rise - worst.peak - negligible, self._idle_headroom)
        near = np.flatnonzero(
            ((least <= (1 + NEAR) * rise) | (self._idle_headroom <= 0)) & ~self._lost
        )
        at_idle, rise = idle.of(near), rise[near, None]
        telling = rise > 10 * negligible[near, None]
        gains = np.divide(worst.of(near) - at_idle, rise, out=np.ones_like(at_idle), where=telling)
        return self._with_least_margin(
            least, near, -at_idle / np.maximum(gains, LEAST_GAIN), largest
        )

    def _with_least_margin(
        self, least: RealArray, near: IndexArray, drawn: RealArray, largest: RealArray
    ) -> Allocation:
        """With the narrowest margin that keeps the risk of all limits together in bounds.

        `drawn` is the headroom of the `near` rows in each draw. Any other has its `least`, and so
        do these if the widest margin is not enough.
        """
        rows = np.union1d(near, np.flatnonzero(least < self._per_kw @ largest))
        material, per_kw = self.material_per_kw[rows], self._per_kw[near]
        ordered = np.sort(drawn, axis=1)
        low, median = (ordered[:, round(share * drawn.shape[1])] for share in (0.05, 0.5))
        negligible = self._constraints.negligible[near]

        def with_margin(margin: float) -> tuple[Allocation, float]:
            headroom = least.copy()
            kept = median - margin * (median - low) if margin < WIDEST_MARGIN else ordered[:, 0]
            headroom[near] = kept - negligible
            ranges = self._share(material, np.maximum(headroom, self.tolerated)[rows], largest)
            rise = per_kw @ ranges / IN_HAND
            exposed = (headroom[near] > 0) & (rise > ordered[:, 0])
            broken = rise[exposed, None] > drawn[exposed]
            return Allocation(ranges, headroom), broken.any(axis=0).mean()

        best, risk = with_margin(self._least_margin)
        if risk <= self._allowed_risk:
            return best
        narrow, wide, found = self._least_margin, WIDEST_MARGIN, None
        for _ in range(MARGIN_HALVINGS):
            margin = (narrow + wide) / 2
            allocation, risk = with_margin(margin)
            if risk <= self._allowed_risk:
                wide, found = margin, allocation
            else:
                narrow = margin
        return found or with_margin(WIDEST_MARGIN)[0]


def _beyond_budget(broken: Mask, budget: float) -> IndexArray:
    """The likeliest rows to be broken, without which the rest together keep within the budget."""
    order = np.argsort(broken.sum(axis=1), kind="stable")
    return np.asarray(order[np.logical_or.accumulate(broken[order]).mean(axis=1) > budget])


def _without_negligible(per_kw: RealArray, rated_kw: RealArray, negligible: RealArray) -> RealArray:
    """Less the weakest of each row, which even at their ratings add up to next to nothing.

    Otherwise a limit with no headroom would stop every inverter, however far away.
    """
    rows = np.flatnonzero(negligible)
    effects, material = per_kw[rows] * rated_kw, per_kw.copy()
    ordered = np.sort(effects, axis=1)
    least = np.where(ordered.cumsum(axis=1) > negligible[rows, None], ordered, np.inf)
    material[rows] = per_kw[rows] * (effects >= least.min(axis=1, keepdims=True, initial=np.inf))
    return material
