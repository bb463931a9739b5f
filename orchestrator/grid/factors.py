"""LU factors of a feeder's matrices. Those of one pattern share their ordering."""

from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import SuperLU, splu

from orchestrator.errors import PowerFlowError
from orchestrator.grid.assembly import Number, Selection, with_values
from orchestrator.grid.feeder import IndexArray

LARGEST_DENSE = 80  # rows; for so few, LAPACK is done before SuperLU has set up
SINGULAR = "The feeder's matrix is singular: some part has no path to the source or to ground."


class Factors(Protocol):
    def solve(self, sources: NDArray[Number]) -> NDArray[Number]:
        """`inv(matrix) @ sources`."""


class Factoriser:
    """For matrices with the pattern of `blank`. Ordering it costs more than factorising one."""

    def __init__(self, blank: sparse.csc_array) -> None:
        self._blank = blank

    def __call__(self, matrix: sparse.csc_array) -> Factors:
        if matrix.shape[0] <= LARGEST_DENSE:
            return _DenseFactors(matrix)
        return _OrderedFactors(_sparse_factors(self._ordered(matrix), "NATURAL"), self._order)

    @cached_property
    def _order(self) -> IndexArray:
        size = self._blank.shape[0]
        regular = with_values(self._blank, np.ones(self._blank.nnz)) + size * sparse.eye_array(size)
        # This ordering bounds the fill whichever rows pivoting picks.
        return np.argsort(_sparse_factors(regular.tocsc(), "MMD_ATA").perm_c)

    @cached_property
    def _ordered(self) -> Selection:
        return Selection(self._blank, lambda matrix: matrix[self._order][:, self._order])


def factorise(matrix: sparse.csc_array) -> Factors:
    """For a pattern that comes only once."""
    if matrix.shape[0] <= LARGEST_DENSE:
        return _DenseFactors(matrix)
    factors: Factors = _sparse_factors(matrix, "MMD_ATA")
    return factors


class _DenseFactors:
    def __init__(self, matrix: sparse.csc_array) -> None:
        getrf, self._getrs = get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
        self._lu, self._pivots, singular = getrf(matrix.toarray(), overwrite_a=True)
        if singular:
            raise PowerFlowError(SINGULAR)

    def solve(self, sources: NDArray[Number]) -> NDArray[Number]:
        solved: NDArray[Number] = self._getrs(self._lu, self._pivots, sources)[0]
        return solved


class _OrderedFactors:
    def __init__(self, factors: SuperLU, order: IndexArray) -> None:
        self._factors, self._order = factors, order

    def solve(self, sources: NDArray[Number]) -> NDArray[Number]:
        ordered = self._factors.solve(sources[self._order])
        solved: NDArray[Number] = np.empty(ordered.shape, ordered.dtype)
        solved[self._order] = ordered
        return solved


def _sparse_factors(matrix: sparse.csc_array, ordering: str) -> SuperLU:
    try:
        # A feeder has no dense blocks to gain from.
        return splu(matrix, permc_spec=ordering, relax=1, panel_size=1)
    except RuntimeError as error:
        raise PowerFlowError(SINGULAR) from error
