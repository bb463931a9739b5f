"""The Gaussian posterior of xi, given `data = jacobian @ xi + noise` with unit noise.

Before the readings, xi has a mean of zero and the precision `I + E'E`, where E holds the rows of
earlier evidence. E covers the first of the unknowns.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.estimation.factored import BlockRows
from orchestrator.probing.estimation.triangles import cholesky_plus_identity, solved, stacked_factor

LARGEST_EXACT = 1500  # unknowns; beyond this, the spread is sampled
SAMPLES = 256  # so that a sampled standard deviation is good to 4%


class Posterior(Protocol):
    def mean(self, data: RealArray) -> RealArray:
        """The most probable xi."""

    def fitted(self, data: RealArray) -> tuple[RealArray, RealArray]:
        """The `mean`, and what it leaves of the data."""

    def unexplained(self, data: RealArray) -> RealArray:
        """`data' inv(S) data` for columns of data, where S is the innovations' covariance."""

    def covariance_times(self, vectors: RealArray) -> RealArray: ...

    @property
    def spread(self) -> RealArray:
        """Deviations of xi, as columns, such that `spread @ spread.T` is the covariance."""


class ByUnknowns:
    """Factorises the gain matrix `I + E'E + H'H`. Sound however sharp the sensors are."""

    def __init__(self, jacobian: RealArray, evidence: RealArray) -> None:
        self._rows = np.zeros((len(jacobian) + len(evidence), jacobian.shape[1]))
        self._rows[: len(jacobian)] = jacobian
        self._rows[len(jacobian) :, : evidence.shape[1]] = evidence
        self._jacobian = jacobian
        self._factor = stacked_factor(self._rows)

    def mean(self, data: RealArray) -> RealArray:
        # One round of refinement gives the accuracy of a full QR solution.
        xi = self.covariance_times(self._jacobian.T @ data)
        return xi + self.covariance_times(self._rows.T @ self._left(data, xi) - xi)

    def fitted(self, data: RealArray) -> tuple[RealArray, RealArray]:
        xi = self.mean(data)
        return xi, data - self._jacobian @ xi

    def unexplained(self, data: RealArray) -> RealArray:
        xi = self.mean(data)
        left = self._left(data, xi)
        squares: RealArray = left.T @ left + xi.T @ xi
        return squares

    def covariance_times(self, vectors: RealArray) -> RealArray:
        product: RealArray = lapack.dpotrs(self._factor, vectors)[0] if vectors.size else vectors
        return product

    @cached_property
    def spread(self) -> RealArray:
        inverse: RealArray = lapack.dtrtri(self._factor)[0] if self._factor.size else self._factor
        return inverse

    def _left(self, data: RealArray, xi: RealArray) -> RealArray:
        left: RealArray = -self._rows @ xi
        left[: len(data)] += data
        return left


class ByReadings:
    """A Kalman update, which factorises S. It is cheaper where readings are fewer than unknowns.

    With A for the `earlier` rows and then the Jacobian's, the covariance is
    `I - A' inv(I + A A') A`. Nothing as large as A is formed.
    """

    def __init__(self, jacobian: BlockRows, earlier: "ByReadings | None" = None) -> None:
        known = earlier.rows.widened(jacobian.width) if earlier else BlockRows([], jacobian.width)
        self.rows: BlockRows = BlockRows([*known.blocks, *jacobian.blocks], jacobian.width)
        self._known = len(known)
        square = jacobian.products(jacobian)
        uncancelled, above = square.diagonal().copy(), None
        if earlier and self._known:
            across = solved(earlier.factor, known.products(jacobian), transposed=True)
            square -= across.T @ across  # S = H P H' + I, less its I
            above = np.hstack([earlier.factor, across])
        last = cholesky_plus_identity(square.T, uncancelled)
        self.factor: RealArray
        """The upper triangle R with `R.T @ R = I + A A'`."""
        if last is None:
            self.factor = np.asfortranarray(stacked_factor(self.rows.dense().T))
        elif above is None:
            self.factor = last
        else:
            self.factor = np.zeros((len(self.rows),) * 2, order="F")
            self.factor[: self._known], self.factor[self._known :, self._known :] = above, last

    def mean(self, data: RealArray, unknowns: IndexArray | None = None) -> RealArray:
        rows = self.rows if unknowns is None else self.rows.columns(unknowns)
        return rows.transposed_times(solved(self.factor, self._whitened(data)))

    def fitted(self, data: RealArray) -> tuple[RealArray, RealArray]:
        # What is left equals inv(S) data. By subtraction, sharp rows would leave only rounding.
        weights = solved(self.factor, self._whitened(data))
        return self.rows.transposed_times(weights), weights[self._known :]

    def unexplained(self, data: RealArray) -> RealArray:
        whitened = self._whitened(data)
        squares: RealArray = whitened.T @ whitened
        return squares

    def covariance_times(self, vectors: RealArray) -> RealArray:
        return vectors - self._explaining(self.rows @ vectors)

    def covariance_of(self, sums: sparse.csr_array) -> tuple[RealArray, RealArray]:
        """Of `sums @ xi`: the variances before the Jacobian's rows, and the covariance after."""
        seen = solved(self.factor, self.rows @ sums.T, transposed=True)
        prior = (sums @ sums.T).toarray()
        return prior.diagonal() - (seen[: self._known] ** 2).sum(axis=0), prior - seen.T @ seen

    @cached_property
    def spread(self) -> RealArray:
        # Errors of the estimate for simulated truths. Draws of ±1 have a sample variance of exactly
        # 1, which leaves almost no sampling error in what the readings do not see.
        random = np.random.default_rng(0)
        errors = _signs(random, self.rows.width)
        if len(self.rows):
            errors -= self._explaining(self.rows @ errors + _signs(random, len(self.rows)))
        return errors

    def _whitened(self, data: RealArray) -> RealArray:
        """Innovations, made independent and of unit variance. The earlier rows have none."""
        padded = np.concatenate([np.zeros((self._known, *data.shape[1:])), data])
        return solved(self.factor, padded, transposed=True)

    def _explaining(self, data: RealArray) -> RealArray:
        """The most probable xi, given data for all the rows."""
        weights = solved(self.factor, solved(self.factor, data, transposed=True))
        return self.rows.transposed_times(weights)


def _signs(random: np.random.Generator, count: int) -> RealArray:
    """Scaled so that each row has a norm of 1."""
    heads = random.integers(0, 2, (count, SAMPLES), dtype=bool)
    signs: RealArray = np.subtract(heads, 0.5)
    signs *= 2 * SAMPLES**-0.5
    return signs
