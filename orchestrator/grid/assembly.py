"""Sparse matrices whose pattern stays while their values change."""

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray


class Pattern:
    """Where a fixed list of entries lands in a square matrix.

    Entries at one place are summed, and those with a negative index (ground) are left out.
    """

    def __init__(self, rows: IndexArray, columns: IndexArray, size: int) -> None:
        self._kept = np.flatnonzero((rows >= 0) & (columns >= 0))
        places, self._place_of_entry = np.unique(
            columns[self._kept] * size + rows[self._kept], return_inverse=True
        )
        self._indices = (places % size).astype(np.int32)
        self._indptr = np.searchsorted(places, np.arange(size + 1) * size).astype(np.int32)
        self._shape = (size, size)

    def fill(self, values: RealArray | ComplexArray) -> sparse.csc_array:
        kept = values[self._kept]
        data = np.bincount(self._place_of_entry, kept.real)
        summed = (
            data + 1j * np.bincount(self._place_of_entry, kept.imag)
            if np.iscomplexobj(kept)
            else data
        )
        matrix = sparse.csc_array((summed, self._indices, self._indptr), shape=self._shape)
        matrix.has_canonical_format = True
        return matrix
