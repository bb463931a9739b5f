"""The Gaussian posterior of `z` given `jacobian @ z + noise`, with prior and noise both N(0, I)."""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import blas, lapack

from orchestrator.grid.feeder import RealArray

LARGEST_EXACT = 3000  # unknowns; beyond this, standard deviations are sampled
SAMPLES = 512  # so that a sampled standard deviation is good to 3%
LARGEST_SAFE_SQUARE = 1e11  # normal equations lose this factor of double precision's 1e16


class Posterior(Protocol):
    exact: bool

    def mean(self, data: RealArray) -> RealArray:
        """The most probable `z`."""

    @property
    def spread(self) -> RealArray:
        """Deviations of `z`, as columns, such that `spread @ spread.T` is the covariance."""


def posterior_of(jacobian: RealArray) -> Posterior:
    rows, unknowns = jacobian.shape
    return ByUnknowns(jacobian) if unknowns <= max(LARGEST_EXACT, rows) else ByReadings(jacobian)


class ByUnknowns:
    """Factorises the precision, a matrix as large as there are unknowns."""

    exact = True

    def __init__(self, jacobian: RealArray) -> None:
        self._jacobian = jacobian
        self._factor = stacked_factor(jacobian)

    def mean(self, data: RealArray) -> RealArray:
        # One round of refinement gives the accuracy of a full QR solution.
        z = _solve(self._factor, self._jacobian.T @ data)
        return z + _solve(self._factor, self._jacobian.T @ (data - self._jacobian @ z) - z)

    @cached_property
    def spread(self) -> RealArray:
        inverse: RealArray = lapack.dtrtri(self._factor)[0] if self._factor.size else self._factor
        return inverse


class ByReadings:
    """Factorises the readings' covariance, for feeders with far more unknowns than readings."""

    exact = False

    def __init__(self, jacobian: RealArray) -> None:
        self._jacobian = jacobian
        self._factor = stacked_factor(jacobian.T)

    def mean(self, data: RealArray) -> RealArray:
        z: RealArray = self._jacobian.T @ _solve(self._factor, data)
        return z

    @cached_property
    def spread(self) -> RealArray:
        # Errors of the estimate for simulated truths. Draws of ±1 have a sample variance of exactly
        # 1, which leaves almost no sampling error in what the readings do not see.
        rows, unknowns = self._jacobian.shape
        draws = np.random.default_rng(0).choice([-1.0, 1.0], (unknowns + rows, SAMPLES))
        truths, noise = draws[:unknowns], draws[unknowns:]
        errors: RealArray = (truths - self.mean(self._jacobian @ truths + noise)) / SAMPLES**0.5
        return errors


def stacked_factor(matrix: RealArray) -> RealArray:
    """The upper triangle R with `R.T @ R = matrix.T @ matrix + I`."""
    size = matrix.shape[1]
    if not matrix.size:
        return np.eye(size)
    row_major = matrix.flags.c_contiguous
    square = blas.dsyrk(1.0, matrix.T if row_major else matrix, trans=not row_major)
    if square.diagonal().max() < LARGEST_SAFE_SQUARE:
        square[np.diag_indices(size)] += 1
        factor: RealArray = lapack.dpotrf(square, overwrite_a=True)[0]
    else:
        factor = np.triu(lapack.dtpqrt(0, min(size, 32), np.eye(size), matrix)[0])
    return factor


def _solve(factor: RealArray, right: RealArray) -> RealArray:
    solution: RealArray = lapack.dpotrs(factor, right)[0] if factor.size else right
    return solution
