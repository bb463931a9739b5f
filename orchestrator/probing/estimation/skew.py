"""Real loads are positive and skewed: most hours are quiet, and a few are far above the rest.

The fit takes each bus's prior as a Gaussian. Here it is exchanged for a log-normal of the same mean
and variance, above the bus's base load, by expectation propagation (Minka, 2001). That moves the
estimates to their posterior means, and gives lopsided intervals.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.posterior import ByReadings

ROUNDS, DAMPING = 8, 0.6
GRID = np.linspace(-5.0, 5.0, 61)
BASE_SHARE = 0.4  # of the low that meters show: a moment may go well under any hour
LARGEST_SPREAD = 2.0  # of a load over its base, as a share of its mean
QUANTILES = (0.025, 0.975)
METERED_SPREAD, GUESSED_SPREAD = 1.05, 1.15
"""On an error bar, since a load's own spread is not known exactly: Student's t with 25 and 9."""


@dataclass(frozen=True)
class Marginal:
    """A bus's posterior of p, with its 95% interval as distances from the mean."""

    sigma_kw: float
    below_kw: float
    above_kw: float

    def around(self, p_kw: float) -> dict[str, float]:
        low_kw, high_kw = p_kw - self.below_kw, p_kw + self.above_kw
        return {"p_sigma_kw": self.sigma_kw, "p_low_kw": low_kw, "p_high_kw": high_kw}


def skewed_loads(fit: Fit, xi: RealArray) -> tuple[RealArray, dict[str, Marginal]]:
    """What to add to the Gaussian posterior's mean `xi`, and each skewed bus's marginal."""
    model, count = fit.model, len(fit.model.placement.loads)
    ports = {
        bus: rows
        for bus, phases in model.placement.unmetered_ports.items()
        if bus in model.loads.base_kw
        and max(rows := [row for each in phases.values() for row in each]) < count
    }
    if not ports:
        return np.zeros_like(xi), {}
    columns = np.concatenate(list(ports.values()))
    starts = np.cumsum([0, *map(len, ports.values())])
    by_bus = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(ports), model.x.count))
    rows = by_bus @ model.prior.factor
    assert isinstance(fit.posterior, ByReadings), "only a learned model has skewed loads"
    before, covariance = fit.posterior.covariance_of(rows)
    prior = _Prior(
        mean=by_bus @ model.prior.values(model.recalled),
        variance=fit.misfit * before,
        base=BASE_SHARE * np.array([model.loads.base_kw[bus] for bus in ports]),
    )
    pull, grid, weights = _propagate(
        prior, by_bus @ model.prior.values(xi), fit.misfit * covariance
    )
    mean, variance = _moments(grid, weights)
    below = np.cumsum(weights, axis=1) - weights / 2
    marginals = {}
    for row, bus in enumerate(ports):
        low, high = np.interp(QUANTILES, below[row], grid[row])
        wider = GUESSED_SPREAD if bus in model.loads.from_file else METERED_SPREAD
        below_kw = mean[row] * (1 - (max(low, 0) / mean[row]) ** wider)  # so it stays positive
        marginals[bus] = Marginal(
            wider * variance[row] ** 0.5, below_kw, wider * (high - mean[row])
        )
    return fit.misfit * fit.posterior.covariance_times(rows.T @ pull), marginals


class _Prior:
    """Each bus's Gaussian prior, and the log-normal that takes its place."""

    def __init__(self, mean: RealArray, variance: RealArray, base: RealArray) -> None:
        self.mean, self.variance, sigma = mean, variance, np.sqrt(variance)
        over = np.maximum(mean - base, sigma / LARGEST_SPREAD)
        self._base, self._least = np.maximum(mean - over, 0)[:, None], 1e-12 * sigma[:, None]
        self._log_variance = np.log1p(variance / over**2)[:, None]
        self._log_mean = np.log(over)[:, None] - self._log_variance / 2
        self._points = self._base + np.exp(self._log_mean + np.sqrt(self._log_variance) * GRID)

    def tilted(self, mean: RealArray, variance: RealArray) -> tuple[RealArray, RealArray]:
        """A cavity times the log-normal over the Gaussian prior, as points and their weights."""
        sigma = np.sqrt(variance)[:, None]
        grid = np.sort(np.hstack([self._points, mean[:, None] + sigma * GRID]))
        logs = np.log(np.maximum(grid - self._base, self._least))
        log_prior = -logs - (logs - self._log_mean) ** 2 / (2 * self._log_variance)
        # What the readings say of this load alone: the cavity over the Gaussian prior.
        precision = np.maximum(1 / variance - 1 / self.variance, 0)[:, None]
        pull = ((mean - self.mean) / self.variance)[:, None]
        from_mean = grid - mean[:, None]
        far = np.minimum(from_mean, GRID[-1] * sigma)
        density = log_prior + pull * far - precision / 2 * from_mean**2
        # Below this floor a weight is nothing, and exp is many times slower.
        density = np.maximum(density - density.max(axis=1, keepdims=True), -600)
        weights = np.exp(density) * np.gradient(grid, axis=1)
        return grid, weights / weights.sum(axis=1, keepdims=True)


def _propagate(
    prior: _Prior, mean: RealArray, covariance: RealArray
) -> tuple[RealArray, RealArray, RealArray]:
    """The pull that moves the mean by `covariance @ pull`, and each load's tilted distribution.

    Each load has a Gaussian site `exp(shift * d - precision * d**2 / 2)`, where d is its distance
    from `mean`.
    """
    regular = covariance + np.diag(1e-9 * covariance.diagonal())
    information = lapack.dpotri(cholesky(regular, check_finite=False))[0]  # its upper triangle
    precision, shift, moved = np.zeros((3, len(mean)))
    variance = covariance.diagonal()
    for _ in range(ROUNDS):
        cavity = 1 / np.maximum(1 / variance - precision, 0.5 / prior.variance)
        centre = moved + cavity * (precision * moved - shift)
        grid, weights = prior.tilted(mean + centre, cavity)
        wanted, spread = _moments(grid, weights)
        new_precision = np.clip(1 / spread - 1 / cavity, -0.5 / prior.variance, 100 / cavity)
        new_shift = (wanted - mean) * (new_precision + 1 / cavity) - centre / cavity
        precision += DAMPING * (new_precision - precision)
        shift += DAMPING * (new_shift - shift)
        factor, failed = lapack.dpotrf(_plus_diagonal(information, precision), overwrite_a=True)
        if failed:  # heavy tails have made the sites too wide together
            shift -= np.minimum(precision, 0) * (wanted - mean)
            precision = np.maximum(precision, 0)
            factor = cholesky(_plus_diagonal(information, precision), check_finite=False)
        root = lapack.dtrtri(factor, overwrite_c=True)[0]  # root @ root.T is the covariance
        moved, variance = root @ (shift @ root), np.einsum("ij,ij->i", root, root)
    return shift - precision * moved, grid, weights


def _plus_diagonal(square: RealArray, diagonal: RealArray) -> RealArray:
    summed = square.copy(order="F")
    summed.flat[:: len(square) + 1] += diagonal
    return summed


def _moments(grid: RealArray, weights: RealArray) -> tuple[RealArray, RealArray]:
    mean = (weights * grid).sum(axis=1)
    return mean, np.maximum((weights * (grid - mean[:, None]) ** 2).sum(axis=1), 1e-18)
