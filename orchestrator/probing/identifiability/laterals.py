"""Laterals that carry more loads than any probe could tell apart.

A lateral with no device on it shows itself only by the currents in its k conductors: 2k real
numbers in each of T slots. So at most 2kT of its unknowns are fixed, whatever the probe.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from orchestrator.probing.identifiability.graph import NodeGraph


@dataclass(frozen=True)
class CrowdedLateral:
    """Its loaded buses, and the fewest of their unknowns that stay open."""

    buses: tuple[str, ...]
    open_unknowns: int


def crowded_laterals(
    graph: NodeGraph, anchors: Collection[str], load_buses: Sequence[str], slots: int
) -> list[CrowdedLateral]:
    """`anchors` are the buses with a device or the source. `load_buses` has one for each load."""
    first_bus = _first_buses(graph, anchors)
    conductors = Counter(node.bus for node in graph.nodes)
    loads: defaultdict[str, list[str]] = defaultdict(list)
    for bus in load_buses:
        if bus in first_bus:
            loads[first_bus[bus]].append(bus)
    return [
        CrowdedLateral(tuple(dict.fromkeys(buses)), 2 * too_many)
        for first, buses in loads.items()
        if (too_many := len(buses) - conductors[first] * slots) > 0
    ]


def _first_buses(graph: NodeGraph, anchors: Collection[str]) -> dict[str, str]:
    """For each bus of a lateral with no anchor, the bus at which that lateral begins."""
    neighbours: defaultdict[str, set[str]] = defaultdict(set)
    buses = [node.bus for node in graph.nodes]
    for start, end in zip(*(ends.tolist() for ends in graph.edges.nonzero()), strict=True):
        if buses[start] != buses[end]:
            neighbours[buses[start]].add(buses[end])
    upstream, leaves = {}, list(neighbours)
    while leaves:
        leaf = leaves.pop()
        if len(neighbours[leaf]) == 1 and leaf not in anchors:
            upstream[leaf] = parent = neighbours[leaf].pop()
            neighbours[parent].remove(leaf)
            leaves.append(parent)
    first_bus: dict[str, str] = {}
    for bus, parent in reversed(upstream.items()):
        first_bus[bus] = first_bus.get(parent, bus)
    return first_bus
