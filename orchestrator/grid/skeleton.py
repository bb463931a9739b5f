"""Kron reduction of a feeder onto the few buses through which its sensors see the rest.

The *spine* is the part of the feeder that joins the observed buses. The *skeleton* is those buses
and the spine's junctions. Every other bus lies in a piece that touches at most two of them, so to
the sensors a current there looks like a mix of currents at those two.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from orchestrator.grid.feeder import IndexArray, Mask, RealArray
from orchestrator.grid.network import Layout, factorise


class Skeleton:
    """Of the `observed` entries of the state, and the source."""

    def __init__(self, layout: Layout, observed: IndexArray) -> None:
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

        # From here on an index counts real numbers: each node's real part, then its imaginary one.
        bus_of = np.repeat(bus_of, 2)
        self._kept, self._inner = np.flatnonzero(kept[bus_of]), np.flatnonzero(~kept[bus_of])
        inner = sparse.diags_array(1.0 * ~kept)
        piece_of = connected_components(inner @ joins @ inner, directed=False)[1]
        self._piece_of = piece_of[bus_of[self._inner]]
        pieces = sparse.csr_array((1.0 * ~kept, (piece_of, np.arange(len(kept)))))
        self._ends = _padded((pieces @ joins)[:, bus_of[self._kept]])
        """By piece: the entries of the skeleton that it touches, padded with -1."""

    def solve(
        self, matrix: sparse.sparray, sources: RealArray
    ) -> tuple[sparse.csr_array, RealArray]:
        """`inv(matrix) @ sources` as `extension @ reduced`, for sources on the skeleton's `nodes`.

        The matrix is real, with the network's pattern.
        """
        by_row = matrix.tocsr()
        extension = self._extension(by_row)
        schur = by_row[self._kept] @ extension
        return extension, np.ascontiguousarray(factorise(schur.tocsc()).solve(sources))

    def _extension(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """`-inv(A_ii) A_is` under an identity. Pieces do not touch, so one solve serves all."""
        ends = self._ends[self._piece_of]
        weights, inner_rows = np.zeros(ends.shape), matrix[self._inner]
        if len(self._inner):
            ties = inner_rows[:, self._kept].tocoo()
            weights[ties.row, (ends[ties.row] == ties.col[:, None]).argmax(axis=1)] = -ties.data
            weights = factorise(inner_rows[:, self._inner].tocsc()).solve(weights)
        row, end = np.nonzero(weights)
        count = len(self._kept)
        places = np.append(self._inner[row], self._kept), np.append(ends[row, end], range(count))
        return sparse.csr_array(
            (np.append(weights[row, end], np.ones(count)), places), (matrix.shape[0], count)
        )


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
    table = np.full((len(counts), counts.max(initial=0)), -1)
    table[np.arange(table.shape[1]) < counts[:, None]] = pattern.indices
    return table
