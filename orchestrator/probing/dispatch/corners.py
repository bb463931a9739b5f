"""Each limit at its own worst corner of a box of active powers, by the full power flow.

On an unbalanced feeder that corner is seldom where all export or all import.
"""

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.dispatch.constraints import Constraints, Draws
from orchestrator.probing.dispatch.scenarios import Scenarios

MIXED_CORNERS = 16
TIGHT = 0.8  # of a limit's headroom, taken by the linear rise
SAME_SHAPE = 0.15  # a corner this near to a multiple of an earlier one has its errors, scaled


class CornerCheck:
    """Solves the power flow where all export, where all import, and at the tightest rows' corners.

    Any other row goes on linearly from the nearest of those.
    """

    def __init__(self, scenarios: Scenarios, constraints: Constraints) -> None:
        self._scenarios, self._constraints = scenarios, constraints
        self._idle_errors = constraints.voltage_errors(scenarios.idle_impedance_errors)
        self._earlier: dict[int, tuple[RealArray, RealArray]] = {}
        self._per_kw_at_corner: dict[int, RealArray] = {}

    def worst(self, export_kw: RealArray, import_kw: RealArray) -> Draws:
        """Raises `PowerFlowError` if some corner has no solution."""
        constraints = self._constraints
        if not (export_kw.any() or import_kw.any()):
            return constraints.idle

        def corners_for(per_kw: RealArray) -> RealArray:
            return np.where(per_kw > 0, export_kw, -import_kw)

        per_kw = constraints.per_kw
        rise = (per_kw * corners_for(per_kw)).sum(axis=1)
        taken = rise / np.maximum(-constraints.idle.peak, 10 * constraints.negligible)
        tight = np.argsort(-taken)[: np.count_nonzero(taken > TIGHT)]
        listed = [export_kw, -import_kw, *corners_for(per_kw[tight])]
        distinct = {(corner + 0.0).tobytes(): corner for corner in listed}
        corners = np.array(list(distinct.values())[: 2 + MIXED_CORNERS]).T
        flow = self._solved(corners)
        excess, beyond = constraints.excess(flow.state), rise[:, None] - per_kw @ corners
        nearest = beyond.argmin(axis=1)
        expected = np.maximum((excess + beyond)[np.arange(len(rise)), nearest], excess.max(axis=1))

        # A weak coupling may change its sign on the way out, and with it the corner that is worst.
        turned = corners_for(self._per_kw_of_fullest(flow, tight, expected, nearest))
        if new := [corner for corner in turned if (corner + 0.0).tobytes() not in distinct]:
            beside = constraints.excess(self._solved(np.array(new).T).state)
            expected = np.maximum(expected, beside.max(axis=1))

        exporting, importing = (self._voltage_errors(flow, corners, side) for side in (0, 1))
        exports = (beyond[:, 0] <= beyond[:, 1])[: constraints.voltage_rows]
        errors = np.where(exports.reshape(-1, len(exporting), 1), exporting, importing)
        return constraints.drawn(expected, flow.state, nearest, errors)

    def _solved(self, corners: RealArray) -> Flow:
        return self._scenarios.flow(self._scenarios.idle_kva[:, None] + corners)

    def _per_kw_of_fullest(
        self, flow: Flow, tight: IndexArray, expected: RealArray, nearest: IndexArray
    ) -> RealArray:
        """Of the fullest row of each kind, with the taps held, at its corner when first asked."""
        constraints, found = self._constraints, []
        for kind in np.unique(constraints.kinds[tight[~constraints.answered[tight]]]):
            rows = tight[constraints.kinds[tight] == kind]
            row = int(rows[expected[rows].argmax()])
            if row not in self._per_kw_at_corner:
                sensitivity = Sensitivity(self._scenarios.ports.parameters, flow, nearest[row])
                state = flow.state[:, nearest[row]]
                self._per_kw_at_corner[row] = constraints.per_kw_at(row, state, sensitivity)
            found.append(self._per_kw_at_corner[row])
        return np.reshape(found, (len(found), constraints.per_kw.shape[1]))

    def _voltage_errors(self, flow: Flow, corners: RealArray, side: int) -> RealArray:
        """Where all export or all import. What the impedances add goes with the power."""
        corner_kw, idle = corners[:, side], self._idle_errors
        if not corner_kw.any():
            return idle
        if side in self._earlier:
            earlier_kw, added = self._earlier[side]
            scale = corner_kw.sum() / earlier_kw.sum()
            if abs(corner_kw - scale * earlier_kw).sum() < SAME_SHAPE * abs(corner_kw.sum()):
                return np.asarray(idle + scale * added)
        sensitivity = Sensitivity(self._scenarios.ports.parameters, flow, side)
        errors = self._constraints.voltage_errors(self._scenarios.impedance_errors(sensitivity))
        self._earlier[side] = corner_kw, errors - idle
        return errors
