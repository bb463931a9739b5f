"""The engine's active element, in the nodes and per-unit terms of a draft."""

import json
from collections.abc import Iterator, Sequence

import numpy as np

from orchestrator.grid.feeder import GROUND, ComplexArray
from orchestrator.grid.importers.draft import Draft
from orchestrator.grid.importers.opendss.circuit import NODE_NUMBERS
from orchestrator.grid.importers.opendss.vocabulary import Engine

_PHASES = {number: phase for phase, number in NODE_NUMBERS.items() if phase != "n"}


class Elements:
    """A cursor over an OpenDSS circuit's elements, giving the active one in a draft's terms."""

    def __init__(self, engine: Engine, draft: Draft) -> None:
        self.engine = engine
        self.draft = draft
        self.is_positive_sequence = bool(engine.Settings.CktModel())
        self.numbers: list[int] = []  # OpenDSS's, of the draft's nodes
        self._nodes: dict[tuple[str, int], int] = {}
        for index, bus in enumerate(map(str.lower, engine.Circuit.AllBusNames())):
            engine.Circuit.SetActiveBusi(index)
            for number in sorted(engine.Bus.Nodes()):
                self._add_node(bus, number, engine.Bus.kVBase())
            if engine.Bus.Coorddefined():
                draft.coordinates[bus] = engine.Bus.X(), engine.Bus.Y()
        self._by_reference = self._nodes_in_engine_order()

    def each(self, class_name: str) -> Iterator[str]:
        """Make each element of a class the active one, disabled or not, and give its name."""
        self.engine.Circuit.SetActiveClass(class_name)
        if self.engine.ActiveClass.Count():
            for name in self.engine.ActiveClass.AllNames():
                self.engine.Circuit.SetActiveElement(f"{class_name}.{name}")
                yield name

    def each_enabled(self, class_name: str) -> Iterator[str]:
        for name in self.each(class_name):
            if self.engine.CktElement.Enabled():
                yield name
            else:
                self.draft.notes.ignore("Disabled", f"{class_name}.{name}")

    def property(self, name: str) -> str:
        return str(self.engine.Properties.Value(name)).lower()

    def power_kva(self) -> complex:
        """Into the first terminal. OpenDSS reports a positive-sequence model's three times over."""
        power = complex(*self.engine.CktElement.TotalPowers()[:2])
        return power / 3 if self.is_positive_sequence else power

    def bus(self) -> str:
        return str(self.engine.CktElement.BusNames()[0]).partition(".")[0].lower()

    def is_delta(self) -> bool:
        return self.property("conn").startswith(("d", "ll"))

    def terminals(self) -> list[list[int]]:
        """The node of each conductor, by terminal."""
        element = self.engine.CktElement
        nodes, width = [self._by_reference[n] for n in element.NodeRef()], element.NumConductors()
        return [nodes[start : start + width] for start in range(0, len(nodes), width)]

    def renumber(self) -> None:
        """After switching, the engine numbers its nodes afresh."""
        self._by_reference = self._nodes_in_engine_order()

    def stating(self, class_name: str, name: str) -> set[str]:
        """The elements for which the script, not a default, gives this property."""
        self.engine.Circuit.SetActiveClass(class_name)
        stated = json.loads(self.engine.ActiveClass.ToJSON() or "[]")
        return {element["Name"].lower() for element in stated if name in element}

    def open_conductors(self) -> list[tuple[int, int]]:
        """Terminal and conductor, counted from 0."""
        element = self.engine.CktElement
        return [
            (terminal, conductor)
            for terminal in range(element.NumTerminals())
            if element.IsOpen(terminal + 1, 0)
            for conductor in range(element.NumConductors())
            if element.IsOpen(terminal + 1, conductor + 1)
        ]

    def siemens(self) -> ComplexArray:
        values = np.asarray(self.engine.CktElement.YPrim(), dtype=float).view(complex)
        size = round(len(values) ** 0.5)
        return values.reshape(size, size).T

    def bases_kv(self, nodes: Sequence[int]) -> list[float]:
        return [self.draft.nodes[node].base_kv if node != GROUND else 0.0 for node in nodes]

    def per_unit(self, siemens: ComplexArray, nodes: Sequence[int]) -> ComplexArray:
        bases = self.bases_kv(nodes)
        return siemens * np.outer(bases, bases) * 1000

    def volts(self) -> ComplexArray:
        """The solved voltage of each node, and then a zero for `GROUND` to index."""
        volts = np.zeros(len(self.draft.nodes) + 1, complex)
        solved = np.asarray(self.engine.Circuit.YNodeVArray(), dtype=float).view(complex)
        volts[self._by_reference[1:]] = solved
        return volts

    def _nodes_in_engine_order(self) -> list[int]:
        nodes = [GROUND]
        for name in self.engine.Circuit.YNodeOrder():
            bus, _, number = name.lower().rpartition(".")
            if (bus, int(number)) not in self._nodes:  # only a disabled line leads here
                self._add_node(bus, int(number), 0.0)
            nodes.append(self._nodes[bus, int(number)])
        return nodes

    def _add_node(self, bus: str, number: int, base_kv: float) -> None:
        phase = _PHASES.get(number, f"x{number}")
        self._nodes[bus, number] = self.draft.add_node(bus, base_kv, phase)
        self.numbers.append(number)
