"""Theorems 1 to 4 of Bhela, Kekatos and Veeramachaneni, decided by maximum flow.

Flow runs from each unmetered node to its metered neighbours. A connected set of passive nodes is
one hub of unlimited capacity, which equals eliminating it without forming the dense result.
"""

from bisect import bisect_left
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from orchestrator.grid.feeder import IndexArray, Mask
from orchestrator.probing.assessment.report import Bottleneck, Certificate, Match
from orchestrator.probing.identifiability.graph import NodeGraph


@dataclass(frozen=True)
class Quota:
    """What each unmetered node needs, and what each metered node offers."""

    need: int
    with_angle: int
    without_angle: int

    def offers(self, reads_angle: Mask) -> IndexArray:
        return np.where(reads_angle, self.with_angle, self.without_angle)


def quota(slots: int, *, all_read_angle: bool) -> Quota:
    """An odd count above one is certified by the even count below it."""
    if slots > 1:
        pairs = slots // 2
        return Quota(need=1, with_angle=2 * pairs, without_angle=pairs)
    # Theorem 4 has capacities of one half, so all are doubled.
    return Quota(1, 1, 0) if all_read_angle else Quota(need=2, with_angle=2, without_angle=1)


def certify(graph: NodeGraph, slots: int) -> Certificate:
    """The certificate for this many slots, with its witness and whatever stands in its way."""
    network = _FlowNetwork(graph)
    capacities, flow = network.solve(slots)
    bottlenecks = network.bottlenecks(capacities - flow)
    return Certificate(
        holds=not bottlenecks,
        min_slots=network.min_slots(),
        slots=slots,
        number=_theorem(slots, phasor=network.all_read_angle),
        matching=network.matching(flow, slots),
        bottlenecks=bottlenecks,
    )


def min_slots(graph: NodeGraph) -> int | None:
    """The least of 1, 2, 4, 6, ... slots that a theorem certifies."""
    return _FlowNetwork(graph).min_slots()


def unmatched(graph: NodeGraph, slots: int) -> IndexArray:
    """The unmetered nodes that one largest matching leaves out."""
    return _FlowNetwork(graph).unmatched(slots)


def _theorem(slots: int, *, phasor: bool) -> Literal[1, 2, 3, 4]:
    if slots > 1:
        return 1 if phasor else 2
    return 3 if phasor else 4


class _FlowNetwork:
    """Vertices are the graph's nodes, then the hubs, then the source and the sink."""

    def __init__(self, graph: NodeGraph) -> None:
        self.graph = graph
        self.unmetered = np.flatnonzero(graph.unmetered)
        self.metered = np.flatnonzero(graph.metered)
        self.all_read_angle = bool(graph.reads_angle[self.metered].all())
        count, passive = len(graph.nodes), np.flatnonzero(graph.passive)
        hubs, hub_of = connected_components(graph.edges[passive][:, passive], directed=False)
        vertex = np.arange(count)
        vertex[passive] = count + hub_of
        self.source, self.sink = count + hubs, count + hubs + 1

        start, end = graph.edges.nonzero()
        leaves_load = graph.unmetered[start] & (graph.metered | graph.passive)[end]
        useful = leaves_load | (graph.passive[start] & graph.metered[end])
        self.arcs = np.unique([vertex[start[useful]], vertex[end[useful]]], axis=1)

    def solve(self, slots: int) -> tuple[sparse.csr_array, sparse.csr_array]:
        """The capacities, and a maximum flow through them."""
        shares = quota(slots, all_read_angle=self.all_read_angle)
        loads, meters = self.unmetered, self.metered
        unlimited = 2 * len(loads) + 1
        starts = np.concatenate([np.full(len(loads), self.source), self.arcs[0], meters])
        ends = np.concatenate([loads, self.arcs[1], np.full(len(meters), self.sink)])
        sizes = np.concatenate(
            [
                np.full(len(loads), shares.need),
                np.full(self.arcs.shape[1], unlimited),
                np.minimum(shares.offers(self.graph.reads_angle[meters]), unlimited),
            ]
        )
        capacities = sparse.csr_array(
            (sizes.astype(np.int32), (starts.astype(np.int32), ends.astype(np.int32))),
            shape=(self.sink + 1, self.sink + 1),
        )
        return capacities, sparse.csr_array(maximum_flow(capacities, self.source, self.sink).flow)

    def unmatched(self, slots: int) -> IndexArray:
        capacities, flow = self.solve(slots)
        short: IndexArray = (capacities - flow)[[self.source]].nonzero()[1]
        return short

    def min_slots(self) -> int | None:
        # No meter can serve more nodes than there are, so no larger count could succeed.
        counts = [1, *range(2, 2 * len(self.unmetered) + 1, 2)]
        first = bisect_left(counts, True, key=lambda slots: not self.unmatched(slots).size)
        return counts[first] if first < len(counts) else None

    def matching(self, flow: sparse.csr_array, slots: int) -> tuple[Match, ...]:
        graph = self.graph
        onward: defaultdict[int, list[int]] = defaultdict(list)  # an entry per unit of flow
        arcs = flow.tocoo()
        for start, end, units in zip(arcs.row, arcs.col, arcs.data, strict=True):
            if units > 0 and end < self.source:
                onward[start] += [end] * units
        need = quota(slots, all_read_angle=self.all_read_angle).need
        served: Counter[int] = Counter()
        matches = []
        for node in self.unmetered.tolist():
            meters = [end if end < len(graph.nodes) else onward[end].pop() for end in onward[node]]
            if len(meters) == need:
                # A meter that reads the angle serves two nodes in each pair of slots.
                part = 1 + served[meters[0]] // (2 if graph.reads_angle[meters[0]] else 1)
                served[meters[0]] += 1
                labels = tuple(graph.label(meter) for meter in sorted(set(meters)))
                matches.append(Match(unmetered=graph.label(node), metered=labels, part=part))
        return tuple(matches)

    def bottlenecks(self, residual: sparse.csr_array) -> tuple[Bottleneck, ...]:
        """The source's side of the minimum cut, which violates Hall's condition, piece by piece."""
        spare = sparse.csr_array(residual > 0)
        side = np.sort(breadth_first_order(spare, self.source, return_predecessors=False))[:-1]
        count, piece_of = connected_components(spare[side][:, side], directed=False)
        graph = self.graph
        pieces = [side[(piece_of == piece) & (side < len(graph.nodes))] for piece in range(count)]
        return tuple(
            Bottleneck(
                unmetered=tuple(map(graph.label, nodes[graph.unmetered[nodes]])),
                metered=tuple(map(graph.label, nodes[graph.metered[nodes]])),
            )
            for nodes in pieces
        )
