"""Matrices with thousands of rows, kept as a sparse factor times a small dense one.

A feeder's gradients have that form (`grid/skeleton.py`). Whitening and the like then act on the
small factor, and nothing costs more than the feeder's size times the number of channels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from orchestrator.grid.assembly import dense
from orchestrator.grid.feeder import IndexArray, Mask, RealArray

Index = IndexArray | Mask | list[int] | slice
ALL = slice(None)
WIDE = 64  # entries in a row of a sparse factor
LARGE = 20_000  # entries of a core; with fewer, sorting out the work costs more than doing it


@dataclass(frozen=True)
class Factored:
    """`left @ core`. On a small feeder `left` is dense, which is quicker."""

    left: sparse.csr_array | RealArray
    core: RealArray

    @classmethod
    def placed(cls, core: RealArray, rows: IndexArray, height: int) -> "Factored":
        """With the core in these rows, and zeros in the others."""
        entries = np.ones(len(rows)), (rows, np.arange(len(rows)))
        return cls(sparse.csr_array(entries, (height, len(rows))), np.ascontiguousarray(core))

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.core.shape[1]

    def __getitem__(self, rows: Index) -> RealArray:
        return self.rows(rows).dense()

    def __matmul__(self, right: RealArray) -> RealArray:
        return np.asarray(self.left @ (self.core @ right))

    def dense(self) -> RealArray:
        return np.asarray(self.left @ self.core)

    def rows(self, rows: Index) -> "Factored":
        return self if rows is ALL else Factored(self.left[rows], self.core)

    def trimmed(self) -> "Factored":
        """Without the part of the core that these rows do not use."""
        if (left := self._large_left) is None:
            return self
        used = np.flatnonzero(np.bincount(left.indices))
        return Factored(left[:, used], self.core[used])

    def times(self, right: RealArray) -> "Factored":
        return Factored(self.left, self.core @ right)

    def mixed(self, weights: sparse.sparray) -> "Factored":
        """`weights @ self`."""
        left = weights @ self.left
        return Factored(left.tocsr() if sparse.issparse(left) else left, self.core)

    def transposed_times(self, right: RealArray | sparse.sparray) -> RealArray:
        return self._through(self._transposed_left @ right)

    def products(self, other: "Factored") -> RealArray:
        """`self.T @ other`."""
        mine, theirs = self._large_left, other._large_left
        if mine is not None and theirs is not None:
            # The few unknowns that all loads or lines share would fill the sparse product.
            wide = np.diff(mine.indptr) * np.diff(theirs.indptr) > WIDE**2
            if wide.any():
                return self.rows(~wide).products(other.rows(~wide)) + self[wide].T @ other[wide]
        return self._between(self._transposed_left @ other.left, other)

    def covariance(self, variances: RealArray) -> RealArray:
        """`self.T @ diag(variances) @ self`."""
        return self._between((self._transposed_left * variances) @ self.left, self)

    def squares(self, weights: RealArray) -> RealArray:
        """`self**2 @ weights`."""
        if not weights.size:
            return np.zeros((self.shape[0], *weights.shape[1:]))
        entries = self.dense()
        return np.asarray(np.square(entries, out=entries) @ weights)

    @cached_property
    def used_rows(self) -> IndexArray:
        """The others are zero."""
        return np.flatnonzero(abs(self.left).sum(axis=1))

    @property
    def _large_left(self) -> sparse.csr_array | None:
        large = self.core.size > LARGE
        return self.left if large and isinstance(self.left, sparse.sparray) else None

    @cached_property
    def _transposed_left(self) -> sparse.csr_array | RealArray:
        return self.left.T.tocsr() if isinstance(self.left, sparse.sparray) else self.left.T

    def _between(self, inner: sparse.sparray | RealArray, other: "Factored") -> RealArray:
        if inner.shape[0] > inner.shape[1]:  # so that the longer side is gone first
            return np.asarray(self._through(inner) @ other.core)
        return np.asarray(self.core.T @ (_quickest(inner) @ other.core))

    def _through(self, inner: sparse.sparray | RealArray) -> RealArray:
        return np.asarray((_quickest(inner).T @ self.core).T)


@dataclass(frozen=True)
class BlockRows:
    """A matrix with a column for each unknown: each block is some of its rows, transposed."""

    blocks: Sequence[Factored]
    width: int

    def __len__(self) -> int:
        return sum(block.shape[1] for block in self.blocks)

    def __matmul__(self, right: RealArray | sparse.sparray) -> RealArray:
        parts = [block.transposed_times(right) for block in self.blocks]
        return np.concatenate(parts) if parts else np.zeros((0, *right.shape[1:]))

    def transposed_times(self, right: RealArray) -> RealArray:
        product, start = np.zeros((self.width, *right.shape[1:])), 0
        for block in self.blocks:
            product += block @ right[start : (start := start + block.shape[1])]
        return product

    def products(self, other: "BlockRows") -> RealArray:
        """`self @ other.T`."""
        if not (self.blocks and other.blocks):
            return np.zeros((len(self), len(other)))
        table: list[list[RealArray]] = []
        for row, mine in enumerate(self.blocks):
            mirrored = [earlier[row].T for earlier in table] if other is self else []
            table.append(mirrored + [mine.products(x) for x in other.blocks[len(mirrored) :]])
        return np.block(table)

    def columns(self, unknowns: IndexArray) -> "BlockRows":
        return BlockRows([block.rows(unknowns) for block in self.blocks], len(unknowns))

    def scaled(self, factor: float) -> "BlockRows":
        return BlockRows([Factored(x.left, factor * x.core) for x in self.blocks], self.width)

    def widened(self, width: int) -> "BlockRows":
        """With columns of zeros for further unknowns."""
        padding = sparse.eye_array(width, self.width, format="csr")
        return BlockRows([block.mixed(padding) for block in self.blocks], width)

    def dense(self) -> RealArray:
        parts = [block.dense().T for block in self.blocks]
        return np.vstack(parts) if parts else np.zeros((0, self.width))


def _quickest(matrix: sparse.sparray | RealArray) -> sparse.sparray | RealArray:
    """Dense products do some twenty times as much in a second as sparse ones."""
    full = isinstance(matrix, sparse.sparray) and 20 * matrix.nnz > np.prod(matrix.shape)
    return dense(matrix) if full else matrix
