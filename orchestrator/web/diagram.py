"""Where to draw each bus: at the feeder file's coordinates, or else on a one-line schematic."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from statistics import median
from typing import Literal

import networkx as nx

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import GROUND, Feeder, Line, Transformer
from orchestrator.probing.estimation.results import Result

LEAST_LOCATED_SHARE = 0.25
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))

Places = dict[str, complex]


class Bus(Result):
    name: str
    x: float
    y: float
    """Upwards."""
    source: bool
    filed_kw: float | None
    """The feeder file's load; None where it has none."""
    device: str | None
    device_kind: Literal["battery", "pv", "meter"] | None


class Branch(Result):
    name: str
    kind: Literal["line", "switch", "transformer"]
    ends: tuple[int, int]
    """Positions in `buses`."""
    phases: int
    closed: bool


class Diagram(Result):
    geographic: bool
    """False for a schematic, whose axes may be stretched apart."""
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]


def diagram_of(campaign: Campaign) -> Diagram:
    feeder = campaign.grid
    names = list(feeder.phase_nodes)
    branches = tuple(_branches(feeder))
    graph = nx.Graph()
    graph.add_nodes_from(names)
    graph.add_edges_from([names[end] for end in each.ends] for each in branches if each.closed)
    located = {bus: complex(*xy) for bus, xy in feeder.coordinates.items() if bus in graph}
    geographic = len(set(located.values())) > max(1, LEAST_LOCATED_SHARE * len(names))
    sources = sorted(feeder.source_buses)
    places = _beside_neighbours(graph, located) if geographic else _schematic(graph, sources)
    return Diagram(geographic=geographic, buses=tuple(_buses(campaign, places)), branches=branches)


def _buses(campaign: Campaign, places: Places) -> Iterator[Bus]:
    filed_kw: dict[str, float] = defaultdict(float)
    for load in campaign.grid.loads:
        filed_kw[load.bus] += load.p_kw
    devices = {device.bus: device for device in campaign.devices}
    for name in campaign.grid.phase_nodes:
        device = devices.get(name)
        yield Bus(
            name=name,
            x=places[name].real,
            y=places[name].imag,
            source=name in campaign.grid.source_buses,
            filed_kw=filed_kw.get(name),
            device=device.id if device else None,
            device_kind=device.kind if isinstance(device, Inverter) else device and "meter",
        )


def _branches(feeder: Feeder) -> Iterator[Branch]:
    position = {bus: index for index, bus in enumerate(feeder.phase_nodes)}
    elements: list[Line | Transformer] = [*feeder.lines, *feeder.transformers]
    for element in elements:
        nodes = [feeder.nodes[node] for node in dict.fromkeys(element.nodes) if node != GROUND]
        phases = Counter(n.bus for n in nodes if n.phase in feeder.phase_nodes.get(n.bus, ()))
        is_line = isinstance(element, Line)
        is_switch = isinstance(element, Line) and element.is_switch
        buses = list(phases)
        for bus in buses[1:]:
            yield Branch(
                name=element.name,
                kind="switch" if is_switch else "line" if is_line else "transformer",
                ends=(position[buses[0]], position[bus]),
                phases=3 if feeder.balanced else phases[bus],
                closed=element.closed,
            )


def _beside_neighbours(graph: nx.Graph, located: Mapping[str, complex]) -> Places:
    """Files often leave out service drops and the source; each goes beside what it hangs on."""
    places = dict(located)
    spans = [abs(places[a] - places[b]) for a, b in graph.edges if a in places and b in places]
    step = 0.3 * median([span for span in spans if span] or [1.0])
    reached = list(places)
    for bus in reached:
        for neighbour in graph[bus]:
            if neighbour not in places:
                places[neighbour] = places[bus] + cmath.rect(step, _GOLDEN_ANGLE * len(places))
                reached.append(neighbour)
    return dict.fromkeys(graph, places[reached[0]]) | places


def _schematic(graph: nx.Graph, sources: list[str]) -> Places:
    """The longest path runs straight, with laterals stacked on both sides so that none cross."""
    places: Places = {}
    for root in [*sources, *graph]:
        if root not in places:
            tree = _tree_places(nx.bfs_tree(graph, root), root)
            floor = min((place.imag for place in places.values()), default=0)
            drop = floor - 1 - max(place.imag for place in tree.values())
            places |= {bus: place + 1j * drop for bus, place in tree.items()}
    return places


def _tree_places(tree: nx.DiGraph, root: str) -> Places:
    reach: dict[str, int] = {}
    for bus in nx.dfs_postorder_nodes(tree, root):
        reach[bus] = 1 + max((reach[child] for child in tree[bus]), default=0)
    skylines: dict[int, dict[int, int]] = {-1: {}, 1: {}}
    """The outermost row in use at each column, below and above the trunk."""
    places: Places = {}
    waiting = [(root, 0, 0)]
    while waiting:
        bus, column, side = waiting.pop()
        row = 0
        if bus != root:
            span = range(column - 1, column + reach[bus])
            rows = {s: 1 + max(skylines[s].get(x, 0) for x in span) for s in skylines}
            side = side or min(rows, key=rows.__getitem__)
            row = rows[side]
            skylines[side] |= dict.fromkeys(span, row)
        for x in range(column, column + reach[bus]):
            places[bus] = complex(x, side * row)
            children = sorted(tree[bus], key=lambda child: -reach[child])
            waiting += [(lateral, x + 1, side) for lateral in children[1:]]
            bus = children[0] if children else bus
    return places
