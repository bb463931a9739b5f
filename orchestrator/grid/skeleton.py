"""Kron reduction of a feeder onto the few buses through which its sensors see the rest.

The *spine* is the part of the feeder that joins the observed buses. The *skeleton* is those buses
and the spine's junctions. Every other bus lies in a piece that touches at most two of them, so to
the sensors a current there looks like a mix of currents at those two.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orchestrator.grid.assembly import Selection
from orchestrator.grid.factors import Factoriser, factorise
from orchestrator.grid.feeder import IndexArray, Mask, RealArray
from orchestrator.grid.network import Layout


class Skeleton:
    """Of the `observed` entries of the state, and the source.

    It reduces real matrices with the pattern of `blank`.
    """

    def __init__(self, layout: Layout, blank: sparse.csc_array, observed: IndexArray) -> None:
        bus_of = _bus_numbers(layout)
        live = (layout.rows >= 0) & (layout.columns >= 0)
        joins = _adjacency(bus_of[layout.rows[live]], bus_of[layout.columns[live]])
        kept = np.zeros(joins.shape[0], dtype=bool)
        kept[bus_of[observed]] = kept[bus_of[layout.source_rows]] = True
        on_spine = _pruned(joins, kept)
        kept |= on_spine & (joins @ on_spine > 2)

        self.nodes = np.flatnonzero(kept[bus_of])
        on_spine_or_ground = np.append(on_spine[bus_of], True)
        self.lines, self.transformers = (
            np.flatnonzero(on_spine_or_ground[terminals].all(axis=1))
            for terminals in (layout.line_terminals, layout.leakage.nodes)
        )
        """Those on the spine, which alone carry current from one observed bus to another."""

        self._blank, self._joins, self._bus_of, self._kept = blank, joins, bus_of, kept

    def solve(
        self, matrix: sparse.csc_array, sources: RealArray
    ) -> tuple[sparse.csr_array, RealArray]:
        """`inv(matrix) @ sources` as `extension @ reduced`, for sources on its `nodes`."""
        extension = self._pieces.extension(matrix)
        schur = self._pieces.kept_rows(matrix) @ extension
        return extension, np.ascontiguousarray(factorise(schur.tocsc()).solve(sources))

    @cached_property
    def _pieces(self) -> "_Pieces":
        return _Pieces(self._blank, self._joins, np.repeat(self._bus_of, 2), self._kept)


class _Pieces:
    """Here an index counts real numbers: each node's real part, then its imaginary one."""

    def __init__(
        self, blank: sparse.csc_array, joins: sparse.csr_array, bus_of: IndexArray, is_kept: Mask
    ) -> None:
        self._kept = kept = np.flatnonzero(is_kept[bus_of])
        self._inner = inner = np.flatnonzero(~is_kept[bus_of])
        self.kept_rows = Selection(blank, lambda matrix: matrix.tocsr()[kept])
        self._within = Selection(blank, lambda matrix: matrix[inner][:, inner])
        self._ties = Selection(blank, lambda matrix: matrix[inner][:, kept])
        self._factorise = Factoriser(self._within.blank)

        is_inner = sparse.diags_array(1.0 * ~is_kept)
        piece_of = connected_components(is_inner @ joins @ is_inner, directed=False)[1]
        pieces = sparse.csr_array((1.0 * ~is_kept, (piece_of, np.arange(len(is_kept)))))
        self._ends = _padded((pieces @ joins)[:, bus_of[kept]])[piece_of[bus_of]]
        """By row of the extension: the entries of the skeleton that it follows, padded with -1."""
        self._ends[kept, 0] = np.arange(len(kept))
        ties = self._ties.blank.tocoo()
        self._places = ties.row, (self._ends[inner[ties.row]] == ties.col[:, None]).argmax(axis=1)

    def extension(self, matrix: sparse.csc_array) -> sparse.csr_array:
        """`-inv(A_ii) A_is` under an identity. Pieces do not touch, so one solve serves all."""
        weights = np.zeros(self._ends.shape)
        weights[self._kept, 0] = 1
        if len(self._inner):
            ties = np.zeros((len(self._inner), weights.shape[1]))
            ties[self._places] = -self._ties(matrix).data
            weights[self._inner] = self._factorise(self._within(matrix)).solve(ties)
        used = weights != 0
        starts = np.append(0, used.sum(axis=1).cumsum())
        shape = len(weights), len(self._kept)
        return sparse.csr_array((weights[used], self._ends[used], starts), shape)


def _bus_numbers(layout: Layout) -> IndexArray:
    """By entry of the state. A source's current counts with its node."""
    numbers: dict[str, int] = {}
    of_nodes = [numbers.setdefault(node.bus, len(numbers)) for node in layout.feeder.nodes]
    return np.array(of_nodes + [of_nodes[node] for node in layout.feeder.source.nodes])


def _adjacency(starts: IndexArray, ends: IndexArray) -> sparse.csr_array:
    apart, size = starts != ends, starts.max() + 1
    joins = sparse.csr_array((np.ones(apart.sum()), (starts[apart], ends[apart])), (size, size))
    return joins.sign()


def _pruned(joins: sparse.csr_array, kept: Mask) -> Mask:
    """What is left once every branch that leads to no kept bus is cut."""
    left = np.ones(len(kept), dtype=bool)
    while (leaves := left & ~kept & (joins @ left < 2)).any():
        left &= ~leaves
    return left


def _padded(pattern: sparse.csr_array) -> IndexArray:
    """Each row's columns."""
    counts = np.diff(pattern.indptr)
    table = np.full((len(counts), counts.max(initial=1)), -1)
    table[np.arange(table.shape[1]) < counts[:, None]] = pattern.indices
    return table
