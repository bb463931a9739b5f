"""The measurement function: what perfect sensors read of a solved feeder, and its gradient."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from orchestrator.grid.assembly import dense, for_products
from orchestrator.grid.feeder import GROUND, ComplexArray, IndexArray, RealArray
from orchestrator.grid.network import Layout, Network
from orchestrator.grid.ports import Port

U, THETA, P, Q = range(4)
"""The quantities of a reading, as indices. Angles are in radians."""


class FlowTerm(NamedTuple):
    """A channel that reads `Re(weight.conj() * current)` into a terminal of a line."""

    channel: int
    line: int
    terminal: int
    weight: complex


class Channels:
    """Every point's voltage, then some points' angles, then the p and the q of the flows.

    `flows` gives the line of each point that reads one, or None for the flow from the source.
    """

    def __init__(
        self,
        layout: Layout,
        points: Sequence[Port],
        angles: Sequence[int],
        flows: Mapping[int, str | None],
    ) -> None:
        self._layout = layout
        self._angles, self._flows = (np.array(list(x), dtype=np.intp) for x in (angles, flows))
        by_quantity = [np.arange(len(points)), self._angles, self._flows, self._flows]
        self.point = np.concatenate(by_quantity)
        self.quantity = np.repeat([U, THETA, P, Q], [len(x) for x in by_quantity])
        self.count = len(self.point)
        self._weights = layout.port_matrix(points)
        self.to_voltages = for_products(self._weights)

        self._terminals = layout.line_terminals
        line_index = {line.name: index for index, line in enumerate(layout.lines)}
        self._from_source = np.zeros((len(flows), layout.size), dtype=complex)
        self._into_lines: dict[int, tuple[int, int]] = {}  # line and terminal, by flow
        for flow, (point, name) in enumerate(flows.items()):
            node = layout.feeder.phase_nodes[points[point].bus][points[point].phase]
            if name is None:
                row = layout.source_rows[layout.feeder.source.nodes.index(node)]
                self._from_source[flow, row] = 1
            elif name in line_index:  # an open line carries nothing
                terminals = self._terminals[line_index[name]].tolist()
                self._into_lines[flow] = line_index[name], terminals.index(node)

    def values(self, network: Network, state: ComplexArray) -> RealArray:
        """By column of `state`, and channel."""
        voltages = self.to_voltages @ state
        flows = voltages[self._flows] * (self._to_currents(network) @ state).conj()
        angles = np.angle(voltages[self._angles])
        by_channel: RealArray = np.concatenate([abs(voltages), angles, flows.real, flows.imag])
        return by_channel.T

    @property
    def observed(self) -> IndexArray:
        """The nodes on whose voltages the channels depend."""
        ends = self._terminals[[line for line, _ in self._into_lines.values()]].ravel()
        return np.union1d(self._weights.indices, ends[ends != GROUND])

    def gradients(
        self, network: Network, state: ComplexArray, entries: IndexArray | slice = slice(None)
    ) -> ComplexArray:
        """Each channel's gradient by the state's `entries`, as `Sensitivity.gradients` takes it."""
        voltages, to_currents = self.to_voltages @ state, self._to_currents(network)
        currents = to_currents @ state
        per_radian = 1j / voltages[self._angles].conj()
        factors = np.concatenate([voltages / abs(voltages), per_radian, currents, 1j * currents])
        gradients: ComplexArray = dense(self.to_voltages[:, entries])[self.point] * factors[:, None]
        by_current = voltages[self._flows, None] * to_currents[:, entries].conj()
        gradients[self.quantity == P] += by_current
        gradients[self.quantity == Q] -= 1j * by_current
        return gradients

    def flow_terms(self, state: ComplexArray) -> Iterator[FlowTerm]:
        """A line's flow depends on its own impedance, and not only through the state."""
        voltages = (self.to_voltages @ state)[self._flows]
        first = self.count - 2 * len(self._flows)
        for flow, place in self._into_lines.items():
            yield FlowTerm(first + flow, *place, voltages[flow])
            yield FlowTerm(first + len(self._flows) + flow, *place, -1j * voltages[flow])

    def _to_currents(self, network: Network) -> ComplexArray:
        matrix = self._from_source.copy()
        for flow, (line, terminal) in self._into_lines.items():
            series = network.series[line]
            own = series + self._layout.charging[line]
            row = np.block([[own, -series], [-series, own]])[terminal]
            live = self._terminals[line] != GROUND
            np.add.at(matrix[flow], self._terminals[line, live], row[live])
        return matrix
