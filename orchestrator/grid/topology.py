"""Which part of a feeder is energised, and which buses have no ground."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from orchestrator.grid.feeder import GROUND, PHASES, Feeder, Line, Shunt, Transformer

_COUPLED = 1e-4
"""Of an element's largest admittance; well above OpenDSS's anti-float shunts of 1e-6."""


def energised_part(feeder: Feeder) -> Feeder:
    """The feeder less its dead nodes and whatever hangs on them."""
    alive = _live_nodes(feeder)
    index = {GROUND: GROUND} | {old: new for new, old in enumerate(alive)}
    buses = {feeder.nodes[i].bus for i in alive}
    lines = (_trim_line(line, index) for line in feeder.lines)
    transformers = (_trim_transformer(each, index) for each in feeder.transformers)
    shunts = (_trim_shunt(shunt, index) for shunt in feeder.shunts)
    return replace(
        feeder,
        nodes=tuple(feeder.nodes[i] for i in alive),
        source=replace(feeder.source, nodes=tuple(index[i] for i in feeder.source.nodes)),
        lines=tuple(filter(None, lines)),
        loads=tuple(
            replace(load, node=index[load.node], return_node=index[load.return_node])
            for load in feeder.loads
            if load.node in index and load.return_node in index
        ),
        transformers=tuple(filter(None, transformers)),
        shunts=tuple(filter(None, shunts)),
        generators=tuple(each for each in feeder.generators if each.bus in buses),
        named_loads=tuple(each for each in feeder.named_loads if each.bus in buses),
        three_wire_buses=feeder.three_wire_buses & buses,
        coordinates={bus: xy for bus, xy in feeder.coordinates.items() if bus in buses},
    )


def three_wire_buses(feeder: Feeder) -> frozenset[str]:
    """Buses from which lines lead to no source, neutral or grounded winding."""
    if feeder.balanced:
        return frozenset()
    pairs = list(_wires(feeder))
    for phases in feeder.phase_nodes.values():
        first, *others = phases.values()
        pairs += [(first, other) for other in others]
    zone = components(len(feeder.nodes), pairs)
    grounded = set(feeder.source.nodes)
    for transformer in feeder.transformers:
        grounded.update(_grounded_nodes(transformer, feeder))
    grounded_zones = {zone[node] for node in grounded}
    return frozenset(
        bus
        for bus, phases in feeder.phase_nodes.items()
        if len(phases) > 1 and zone[next(iter(phases.values()))] not in grounded_zones
    )


def _grounded_nodes(transformer: Transformer, feeder: Feeder) -> Iterator[int]:
    """Nodes of windings that draw current when all phases of their bus rise together."""
    by_bus: dict[str, list[int]] = {}
    for position, node in enumerate(transformer.nodes):
        if feeder.nodes[node].phase in PHASES:
            by_bus.setdefault(feeder.nodes[node].bus, []).append(position)
    for positions in by_bus.values():
        columns = transformer.admittance[:, positions]
        if np.abs(columns.sum(axis=1)).max() > _COUPLED * np.abs(columns).max():
            yield transformer.nodes[positions[0]]


def _live_nodes(feeder: Feeder) -> list[int]:
    pairs = list(_wires(feeder))
    devices: tuple[Transformer | Shunt, ...] = (*feeder.transformers, *feeder.shunts)
    for device in devices:
        # A capacitor that is off still keeps its star point.
        if device.closed or isinstance(device, Shunt):
            rows, columns = np.nonzero(device.admittance)
            pairs += [
                (device.nodes[i], device.nodes[j])
                for i, j in zip(rows, columns, strict=True)
                if i < j
            ]
    island = components(len(feeder.nodes), pairs)
    live = {island[node] for node in feeder.source.nodes}
    live_buses = {node.bus for i, node in enumerate(feeder.nodes) if island[i] in live}
    # A neutral wire may meet the rest only through ground, and yet carry current.
    earthed = {max(pair) for pair in pairs if min(pair) == GROUND < max(pair)}
    earthed.update(node for shunt in feeder.shunts for node in _earthed_by(shunt))
    live |= {
        island[i]
        for i in earthed
        if feeder.nodes[i].phase not in PHASES and feeder.nodes[i].bus in live_buses
    }
    return [i for i, node in enumerate(feeder.nodes) if island[i] in live and node.base_kv > 0]


def _earthed_by(shunt: Shunt) -> Iterator[int]:
    """The nodes that draw current when all of the shunt's rise together."""
    to_ground = np.abs(shunt.admittance.sum(axis=1)) > _COUPLED * np.abs(shunt.admittance).max()
    return (node for node, earthed in zip(shunt.nodes, to_ground, strict=True) if earthed)


def _wires(feeder: Feeder) -> Iterator[tuple[int, int]]:
    for line in feeder.lines:
        if line.closed:
            yield from zip(line.from_nodes, line.to_nodes, strict=True)


def components(size: int, pairs: Iterable[tuple[int, int]]) -> list[int]:
    """A label for each node, shared by those that the pairs join. Ground joins nothing."""
    edges = np.array([pair for pair in pairs if GROUND not in pair], dtype=np.intp).reshape(-1, 2)
    graph = coo_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(size, size))
    labels: list[int] = connected_components(graph, directed=False)[1].tolist()
    return labels


def _trim_line(line: Line, index: dict[int, int]) -> Line | None:
    """A dead conductor carries no current, so its row and column simply go."""
    ends = list(zip(line.from_nodes, line.to_nodes, strict=True))
    kept = [k for k, (one, other) in enumerate(ends) if one in index and other in index]
    if all(ends[k] == (GROUND, GROUND) for k in kept):
        return None
    if len(kept) < len(ends):
        block = np.ix_(kept, kept)
        line = replace(line, impedance=line.impedance[block], shunt=line.shunt[block])
    return replace(
        line,
        from_nodes=tuple(index[ends[k][0]] for k in kept),
        to_nodes=tuple(index[ends[k][1]] for k in kept),
    )


def _live_positions(nodes: Sequence[int], index: dict[int, int]) -> list[int]:
    return [k for k, node in enumerate(nodes) if node != GROUND and node in index]


def _trim_transformer(transformer: Transformer, index: dict[int, int]) -> Transformer | None:
    kept = _live_positions(transformer.nodes, index)
    if not kept or not (transformer.closed or all(i in index for i in transformer.nodes)):
        return None
    tap, ratings = transformer.tap, transformer.ratings_kva
    if tap:
        live = tuple(kept.index(k) for k in tap.conductors if k in kept)
        whole = all(i == GROUND or i in index for i in transformer.nodes)
        tap = replace(tap, conductors=live, relay=tap.relay if whole else None)
    return replace(
        transformer,
        nodes=tuple(index[transformer.nodes[k]] for k in kept),
        admittance=transformer.admittance[np.ix_(kept, kept)],
        ratings_kva=tuple(ratings[k] for k in kept) if ratings else None,
        tap=tap,
    )


def _trim_shunt(shunt: Shunt, index: dict[int, int]) -> Shunt | None:
    if not (kept := _live_positions(shunt.nodes, index)):
        return None
    nodes = tuple(index[shunt.nodes[k]] for k in kept)
    return replace(shunt, nodes=nodes, admittance=shunt.admittance[np.ix_(kept, kept)])
