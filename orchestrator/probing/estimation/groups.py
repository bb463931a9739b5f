"""Finds loads that are sharp only together."""

import numpy as np

from orchestrator.grid.feeder import RealArray

SHARPER_BY = 3.0  # than the sum would be if its parts erred independently
LARGEST_GROUP = 16


def sharp_groups(deviations: RealArray) -> list[list[int]]:
    """Disjoint sets of rows whose errors cancel, each grown from its most uncertain member."""
    covariance = deviations @ deviations.T
    variances = np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf)
    groups = []
    for seed in np.argsort(-covariance.diagonal()).tolist():
        if variances[seed] < np.inf and (group := _grow(seed, covariance, variances)):
            variances[group] = np.inf
            groups.append(sorted(group))
    return groups


def _grow(seed: int, covariance: RealArray, variances: RealArray) -> list[int]:
    """`variances` is infinite for a row that is taken."""
    group, with_group, variances = [seed], 2 * covariance[seed], variances.copy()
    together = apart = variances[seed]
    variances[seed] = np.inf
    while len(group) < LARGEST_GROUP:
        # The variance of the sum over the sum of the variances, less 1, were each row to join.
        excesses = (with_group + (together - apart)) / (variances + apart)
        best = int(excesses.argmin())
        if 1 + excesses[best] > 0.95 * together / apart:
            break
        group.append(best)
        together, apart = together + with_group[best] + variances[best], apart + variances[best]
        if together * SHARPER_BY**2 < apart:
            return group
        variances[best] = np.inf
        with_group += 2 * covariance[best]
    return []
