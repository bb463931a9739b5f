"""A balanced feeder as a single-phase OpenDSS circuit, in per unit on a base of 1 kV and 1 kVA."""

from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np

from orchestrator.errors import InputError
from orchestrator.grid.feeder import GROUND, ComplexArray, Feeder, Line, Transformer
from orchestrator.grid.importers.opendss.vocabulary import Engine, new_engine
from orchestrator.grid.network import admittance_at_tap
from simulators.physics.network import Element, Network

OHMS_PER_PU = 1000.0
STIFF_OHM = 1e-12


class BalancedNetwork(Network):
    """A balanced network in OpenDSS, each element a mesh of reactors with its admittance matrix.

    Reactors cannot shift phase, so the circuit is solved with every transformer's shift taken out
    of the angles behind it, and `rotation` puts the shifts back.
    """

    def __init__(self, feeder: Feeder) -> None:
        rotation = _phase_shifts(feeder)
        dss = new_engine()
        _add_sources(dss, feeder, rotation)
        count = len(feeder.nodes)
        super().__init__(feeder, dss, [f"n{node}.1" for node in range(count)], [1.0] * count)
        self.rotation = rotation
        elements: list[Element] = [*feeder.lines, *feeder.transformers, *feeder.shunts]
        self._numbers = {element: number for number, element in enumerate(elements)}
        self._admittances = {element: _admittance(element) for element in elements}
        self._closed = {element: element.closed for element in elements}
        self._taps = {unit: unit.tap.ratio for unit in feeder.transformers if unit.tap}
        self._as_built: dict[Transformer, Transformer] = {}
        self._defined: set[str] = set()
        for element in elements:
            self._define(element)

    def currents(self, element: Element, voltages_pu: ComplexArray) -> dict[int, complex]:
        across = np.append(voltages_pu, 0)[list(element.nodes)]
        flowing = self._admittances[element] @ across * self._closed[element]
        return dict(zip(element.nodes, flowing, strict=True))

    def _scale_line(self, line: Line, r_scale: float, x_scale: float) -> None:
        self._admittances[line] = _admittance(line, r_scale, x_scale)
        self._define(line)

    def _scale_transformer(self, unit: Transformer, r_scale: float, x_scale: float) -> None:
        filed = unit.admittance
        # What is left of the matrix beside the windings is the core, seen from the first side.
        windings = np.outer(filed[:, -1], filed[-1]) / filed[-1, -1]
        z = 1 / filed[-1, -1]
        change = z / complex(z.real * r_scale, z.imag * x_scale) - 1
        self._as_built[unit] = replace(unit, admittance=filed + change * windings)
        self._admittances[unit] = admittance_at_tap(self._as_built[unit], self._taps.get(unit, 1))
        self._define(unit)

    def _set_tap(self, unit: Transformer, ratio: float) -> None:
        self._taps[unit] = ratio
        self._admittances[unit] = admittance_at_tap(self._as_built.get(unit, unit), ratio)
        self._define(unit)
        self.revision += 1

    def _tap(self, unit: Transformer) -> float:
        return self._taps[unit]

    def _set_closed(self, element: Element, closed: bool) -> None:
        self._closed[element] = closed
        self._define(element)

    def _is_closed(self, element: Element) -> bool:
        return self._closed[element]

    def _define(self, element: Element) -> None:
        live = [position for position, node in enumerate(element.nodes) if node != GROUND]
        nodes = [element.nodes[position] for position in live]
        turn = self.rotation[nodes]
        matrix = self._admittances[element][np.ix_(live, live)] * np.outer(turn.conj(), turn)
        if self._closed[element] and not np.allclose(matrix, matrix.T, rtol=1e-8, atol=0):
            raise InputError(
                f"{element.name} closes a loop with a net phase shift, which the simulator "
                "cannot model. Open the loop, or describe the feeder in OpenDSS."
            )
        for i, j in combinations(range(len(nodes)), 2):
            self._reactor(element, f"{i}_{j}", f"n{nodes[i]}.1", f"n{nodes[j]}.1", -matrix[i, j])
        for i, to_ground in enumerate(matrix.sum(axis=1)):
            is_rounding = abs(to_ground) < 1e-14 * abs(matrix[i, i])
            value = 0 if is_rounding else to_ground
            self._reactor(element, str(i), f"n{nodes[i]}.1", f"n{nodes[i]}.0", value)

    def _reactor(self, element: Element, part: str, start: str, end: str, y_pu: complex) -> None:
        name = f"Reactor.e{self._numbers[element]}_{part}"
        known = name in self._defined
        if self._closed[element] and y_pu != 0:
            z = complex(OHMS_PER_PU / y_pu)
            verb = f"Edit {name}" if known else f"New {name} phases=1 bus1={start} bus2={end}"
            self.dss.Command(f"{verb} z=[{z.real!r} {z.imag!r}] enabled=yes")
            self._defined.add(name)
        elif known:
            self.dss.Command(f"Edit {name} enabled=no")


def _admittance(element: Element, r_scale: float = 1.0, x_scale: float = 1.0) -> ComplexArray:
    if not isinstance(element, Line):
        return element.admittance
    filed = element.impedance[0, 0]
    series = 1 / complex(filed.real * r_scale, filed.imag * x_scale)
    own = series + element.shunt[0, 0]
    return np.array([[own, -series], [-series, own]])


def _phase_shifts(feeder: Feeder) -> ComplexArray:
    """A unit phasor for each node, which makes every closed branch's matrix symmetric."""
    graph = nx.Graph()
    graph.add_nodes_from(range(len(feeder.nodes)))
    graph.add_edges_from(line.nodes for line in feeder.lines if line.closed)
    shifts: dict[tuple[int, int], complex] = {}
    for unit in feeder.transformers:
        for i, j in combinations(range(len(unit.nodes)), 2):
            start, end = unit.nodes[i], unit.nodes[j]
            if unit.closed and GROUND not in (start, end) and unit.admittance[i, j] != 0:
                graph.add_edge(start, end)
                shift = np.exp(0.5j * np.angle(unit.admittance[j, i] / unit.admittance[i, j]))
                shifts[start, end], shifts[end, start] = shift, shift.conjugate()
    rotation = np.ones(len(feeder.nodes), dtype=complex)
    for start, end in nx.dfs_edges(graph):
        rotation[end] = rotation[start] * shifts.get((start, end), 1.0)
    return rotation


def _add_sources(dss: Engine, feeder: Feeder, rotation: ComplexArray) -> None:
    source = feeder.source
    for index, node in enumerate(source.nodes):
        voltage = complex(source.voltage_pu[index] / rotation[node])
        z = complex(source.impedance[index, index] * OHMS_PER_PU) or complex(0, STIFF_OHM)
        name = f"Vsource.s{index}" if index else "Circuit.plant"
        dss.Command(
            f"New {name} phases=1 bus1=n{node}.1 basekv=1 pu={abs(voltage)!r} "
            f"angle={float(np.angle(voltage, deg=True))!r} "
            f"r1={z.real!r} x1={z.imag!r} r0={z.real!r} x0={z.imag!r}"
        )
