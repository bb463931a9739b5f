"""One model for balanced and unbalanced, radial and meshed feeders.

Voltages are per unit of each node's `base_kv`, and the power base is 1 kVA. So powers read directly
in kW and kvar, a current is the kVA that it carries at 1 pu, and an admittance between nodes i and
j is `siemens * base_kv[i] * base_kv[j] * 1000`. A balanced feeder has one node per bus, with a
line-to-line base and three-phase powers.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from orchestrator.grid.relay import Relay

RealArray = NDArray[np.float64]
ComplexArray = NDArray[np.complex128]
IndexArray = NDArray[np.intp]
Mask = NDArray[np.bool_]

GROUND = -1
"""Stands for ground wherever a node index is expected."""

PHASES = ("", "a", "b", "c")
"""The labels of live conductors; empty on a balanced feeder. A neutral is `n`.

Any other node, such as a bare star point or the far side of an open tie, is `x` and its number.
"""


@dataclass(frozen=True)
class Node:
    bus: str
    phase: str
    base_kv: float
    number: int | None = None  # in an OpenDSS file, where it may not be the phase's usual one


@dataclass(frozen=True, eq=False)
class Line:
    """A pi section or a switch. Matrices have a row per conductor; `shunt` is at each end."""

    name: str
    from_nodes: tuple[int, ...]
    to_nodes: tuple[int, ...]
    impedance: ComplexArray
    shunt: ComplexArray
    rating_kva: float | None = None  # of each conductor, at 1 pu
    is_switch: bool = False
    closed: bool = True

    @property
    def nodes(self) -> tuple[int, ...]:
        return self.from_nodes + self.to_nodes


@dataclass(frozen=True)
class TapChanger:
    """The tapped winding of a regulator. Ratios are per unit, as in OpenDSS."""

    conductors: tuple[int, ...]  # positions in the transformer's `nodes`
    ratio: float
    step: float
    min_ratio: float
    max_ratio: float
    automatic: bool
    relay: Relay | None = None  # where the file gives its settings


@dataclass(frozen=True, eq=False)
class Transformer:
    """A transformer, regulator or series reactor, by its admittance at the present tap."""

    name: str
    nodes: tuple[int, ...]
    admittance: ComplexArray
    ratings_kva: tuple[float, ...] | None = None  # by conductor, at 1 pu; inf where unrated
    tap: TapChanger | None = None
    closed: bool = True

    @cached_property
    def tapped(self) -> RealArray:
        """1 for each conductor of the tapped winding, and 0 for the others."""
        conductors = self.tap.conductors if self.tap else ()
        return np.isin(np.arange(len(self.nodes)), conductors).astype(float)


@dataclass(frozen=True, eq=False)
class Shunt:
    """A capacitor or reactor, by its admittance when switched in."""

    name: str
    nodes: tuple[int, ...]
    admittance: ComplexArray
    closed: bool = True
    automatic: bool = False


@dataclass(frozen=True)
class Load:
    """Everything on one connection: a phase to ground or neutral, or a pair of phases.

    Consumption is positive, and generation is netted off. `kva` is the size that the prior scales
    with: the apparent power consumed plus the apparent power generated.
    """

    bus: str
    node: int
    return_node: int
    p_kw: float
    q_kvar: float
    kva: float
    generates_only: bool = False


@dataclass(frozen=True)
class Generator:
    """A generator or store that the feeder file names. Its output is already in `Feeder.loads`."""

    name: str
    bus: str
    kind: Literal["pv", "battery", "other"]
    kva: float
    p_kw: float
    q_kvar: float = 0.0


@dataclass(frozen=True)
class NamedLoad:
    """A load as the feeder file names it. Its power is already in `Feeder.loads`."""

    name: str  # without its class; in pandapower, its index unless all names are distinct
    bus: str
    p_kw: float


@dataclass(frozen=True, eq=False)
class Source:
    """The supply, as voltages behind an impedance matrix, which is zero for a stiff source."""

    nodes: tuple[int, ...]
    voltage_pu: ComplexArray
    impedance: ComplexArray


@dataclass(frozen=True, eq=False)
class Feeder:
    """A feeder as its file describes it. Every node is energised."""

    nodes: tuple[Node, ...]
    source: Source
    lines: tuple[Line, ...]
    loads: tuple[Load, ...]
    transformers: tuple[Transformer, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    generators: tuple[Generator, ...] = ()
    three_wire_buses: frozenset[str] = frozenset()  # ungrounded: metered to their own star point
    coordinates: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    ignored: tuple[str, ...] = ()  # what the file holds that the model leaves out, and why
    assumed: tuple[str, ...] = ()  # what the model holds that the file does not say
    warnings: tuple[str, ...] = ()  # what is read as written, and looks like a mistake
    engine_check: str = ""  # how the model compared with the file's own engine, if it has one
    named_loads: tuple[NamedLoad, ...] = ()

    @cached_property
    def phase_nodes(self) -> dict[str, dict[str, int]]:
        """The index of each live conductor, by bus and phase."""
        by_bus: dict[str, dict[str, int]] = {}
        for index, node in enumerate(self.nodes):
            if node.phase in PHASES:
                by_bus.setdefault(node.bus, {})[node.phase] = index
        return {bus: dict(sorted(phases.items())) for bus, phases in by_bus.items()}

    @cached_property
    def neutral_nodes(self) -> dict[str, int]:
        """The neutral of each bus that models one apart from ground."""
        return {node.bus: i for i, node in enumerate(self.nodes) if node.phase == "n"}

    @cached_property
    def source_buses(self) -> frozenset[str]:
        return frozenset(self.nodes[index].bus for index in self.source.nodes)

    @property
    def balanced(self) -> bool:
        return self.nodes[0].phase == ""
