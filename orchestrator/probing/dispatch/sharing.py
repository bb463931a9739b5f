"""Shares out headroom under `per_kw @ ranges <= headroom`, where no entry is negative."""

import numpy as np
from scipy.optimize import linprog

from orchestrator.errors import GridprobeError
from orchestrator.grid.feeder import RealArray

ROWS_AT_ONCE = 200
TOLERANCE = 1e-7  # of a row's rise at `largest`


def equal_shares(per_kw: RealArray, headroom: RealArray, largest: RealArray) -> RealArray:
    """Raise all by the same share of `largest`; each stops at the first limit that it adds to.

    That is the max-min fair allocation, by progressive filling.
    """
    ranges, rising = np.zeros_like(largest), largest > 0
    left, share = headroom.copy(), 0.0
    while rising.any():
        rates = per_kw @ (largest * rising)
        steps = np.divide(left, rates, out=np.full_like(left, np.inf), where=rates > 0)
        step = min(max(steps.min(initial=np.inf), 0.0), 1 - share)
        share, left = share + step, left - step * rates
        ranges[rising] = share * largest[rising]
        if not (full := steps <= step).any():
            break
        rising &= ~per_kw[full].any(axis=0)
    return ranges


def greatest_total(per_kw: RealArray, headroom: RealArray, largest: RealArray) -> RealArray:
    """The largest sum, by a linear programme. Few rows bind, so they are added as they break."""
    largest = largest * ~per_kw[headroom <= 0].any(axis=0)
    scales = np.maximum(per_kw @ largest, 1e-300)
    ranges, taken = largest, np.zeros(len(headroom), dtype=bool)
    while True:
        excess = (per_kw @ ranges - headroom) / scales * ~taken
        if not (broken := np.count_nonzero(excess > TOLERANCE)):
            return ranges
        taken[np.argsort(-excess)[: min(broken, ROWS_AT_ONCE)]] = True
        solution = linprog(
            -largest / largest.max(),
            A_ub=per_kw[taken] * largest / scales[taken, None],
            b_ub=headroom[taken] / scales[taken],
            bounds=(0, 1),
            method="highs",
        )
        if not solution.success:
            raise GridprobeError(f"The envelopes could not be solved for: {solution.message}")
        ranges = np.asarray(np.clip(solution.x, 0, 1) * largest)
