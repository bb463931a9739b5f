"""Finds loads that are sharp only together."""

import numpy as np
from numpy.typing import NDArray

from orchestrator.grid.feeder import RealArray

SHARPER_BY = 3.0  # than the sum would be if its parts erred independently
LARGEST_GROUP = 16


def sharp_groups(deviations: RealArray) -> list[list[int]]:
    """Disjoint sets of rows whose errors cancel, each grown from its most uncertain member."""
    covariance = deviations @ deviations.T
    variances = covariance.diagonal()
    free = variances > 0
    groups = []
    for seed in np.argsort(-variances):
        if free[seed] and (group := _grow(int(seed), covariance, free.copy())):
            free[group] = False
            groups.append(sorted(group))
    return groups


def _grow(seed: int, covariance: RealArray, free: NDArray[np.bool_]) -> list[int]:
    variances = covariance.diagonal()
    group, with_group = [seed], covariance[seed].copy()
    together = apart = variances[seed]
    free[seed] = False
    while len(group) < LARGEST_GROUP and free.any():
        joined = together + 2 * with_group + variances
        ratios = np.where(free, joined / (apart + variances), np.inf)
        best = int(ratios.argmin())
        if ratios[best] > 0.95 * together / apart:
            break
        group.append(best)
        free[best] = False
        together, apart = joined[best], apart + variances[best]
        with_group += covariance[best]
        if together * SHARPER_BY**2 < apart:
            return group
    return []
