"""The graph of the admittance matrix over bus-phase nodes, with each node's role."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import GROUND, PHASES, Feeder, Mask, Node
from orchestrator.grid.network import Layout


@dataclass(frozen=True)
class NodeGraph:
    """A node that has none of the three roles is a stiff source with no meter: a dead end."""

    nodes: tuple[Node, ...]
    edges: sparse.csr_array
    metered: Mask
    unmetered: Mask
    passive: Mask  # injects nothing, so eliminating it joins all its neighbours
    reads_angle: Mask

    def label(self, index: int) -> str:
        return node_label(self.nodes[index])


def node_label(node: Node) -> str:
    return f"{node.bus}.{node.phase}" if node.phase else node.bus


def node_graph(
    layout: Layout, reads_angle: Mapping[int, bool], unheard: Collection[int] = ()
) -> NodeGraph:
    """`reads_angle` has a key for each metered node. `unheard` nodes inject, though unloaded."""
    feeder = layout.feeder
    count = len(feeder.nodes)
    live = np.array([node.phase in PHASES for node in feeder.nodes])
    metered = np.isin(np.arange(count), list(reads_angle))
    injects = _loaded(feeder) | np.isin(np.arange(count), list(unheard))
    unmetered = live & injects & ~metered
    held = np.zeros(count, dtype=bool)
    held[list(feeder.source.nodes)] = not feeder.source.impedance.any()

    coupled = sparse.csr_array(layout.as_filed.matrix[:count, :count] != 0)
    return NodeGraph(
        nodes=feeder.nodes,
        edges=sparse.csr_array(sparse.triu(coupled, 1) + sparse.tril(coupled, -1)),
        metered=metered,
        unmetered=unmetered,
        passive=~(metered | unmetered | held),
        reads_angle=np.array([reads_angle.get(node, False) for node in range(count)]),
    )


def _loaded(feeder: Feeder) -> Mask:
    loaded = np.zeros(len(feeder.nodes), dtype=bool)
    ends = [end for load in feeder.loads for end in (load.node, load.return_node)]
    loaded[[end for end in ends if end != GROUND]] = True
    return loaded
