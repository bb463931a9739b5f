"""Sparse matrices whose pattern stays while their values change."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray

LARGEST_DENSE = 4096  # entries

Number = TypeVar("Number", bound=np.inexact)


class Pattern:
    """Where a fixed list of entries lands in a square matrix.

    Entries at one place are summed, and those with a negative index (ground) are left out.
    """

    def __init__(self, rows: IndexArray, columns: IndexArray, size: int) -> None:
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        places, self._place_of_entry = np.unique(
            columns[self._kept] * size + rows[self._kept], return_inverse=True
        )
        starts = np.searchsorted(places, np.arange(size + 1) * size)
        self.blank = sparse.csc_array(
            (np.zeros(len(places)), (places % size).astype(np.int32), starts.astype(np.int32)),
            shape=(size, size),
        )
        self.blank.has_canonical_format = True

    def fill(self, values: RealArray | ComplexArray) -> sparse.csc_array:
        summed = np.zeros(len(self.blank.data), dtype=values.dtype)
        np.add.at(summed, self._place_of_entry, values[self._kept])
        return with_values(self.blank, summed)


class Selection:
    """Repeats `select`, which only picks and moves entries, on matrices of one pattern."""

    def __init__(
        self, blank: sparse.sparray, select: Callable[[sparse.sparray], sparse.sparray]
    ) -> None:
        self.blank = select(with_values(blank, np.arange(1.0, blank.nnz + 1)))
        self.blank.sum_duplicates()
        self._places = self.blank.data.astype(np.intp) - 1

    def __call__(self, matrix: sparse.sparray) -> sparse.sparray:
        return with_values(self.blank, matrix.data[self._places])


def with_values(blank: sparse.sparray, values: NDArray[np.inexact]) -> sparse.sparray:
    """A matrix of the same pattern. SciPy's constructor would cost more than a small solve."""
    matrix = object.__new__(type(blank))
    vars(matrix).update(vars(blank), data=values)
    return matrix


def for_products(matrix: sparse.csr_array) -> sparse.csr_array | NDArray[Any]:
    """Dense if small, where SciPy's dispatch would take longer than the arithmetic."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= LARGEST_DENSE else matrix


def dense(matrix: sparse.sparray | NDArray[Number]) -> NDArray[Number]:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
