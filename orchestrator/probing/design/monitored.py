"""The voltages and currents that a plan must keep within limits."""

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import GROUND, ComplexArray, IndexArray, RealArray, Transformer
from orchestrator.grid.network import Layout, Network


class MonitoredQuantities:
    """Every bus's voltages as a device would read them, and every rated conductor's current."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.ports = layout.voltage_ports
        self.to_voltages = layout.port_matrix(self.ports)
        self.row_of = {(port.bus, port.phase): row for row, port in enumerate(self.ports)}
        self.port_names = [f"{p.bus}.{p.phase}" if p.phase else p.bus for p in self.ports]
        rated = np.array([line.rating_kva or np.inf for line in layout.lines])
        self._lines, self._conductors = np.nonzero(
            np.isfinite(rated)[:, None] & (layout.from_nodes != layout.to_nodes)
        )
        # The series current is monitored, so room is left for the charging current at either end.
        charging = np.abs(layout.charging.diagonal(axis1=1, axis2=2))
        self._windings = [
            (unit, conductor)
            for unit in layout.transformers
            for conductor, rating in enumerate(unit.ratings_kva or ())
            if np.isfinite(rating)
        ]
        width = max([layout.leakage.nodes.shape[1], *(len(x.nodes) for x in layout.transformers)])
        self._winding_nodes = np.full((len(self._windings), width), GROUND)
        self._filed_rows = np.zeros(self._winding_nodes.shape, dtype=complex)
        for row, (unit, conductor) in enumerate(self._windings):
            self._winding_nodes[row, : len(unit.nodes)] = unit.nodes
            self._filed_rows[row, : len(unit.nodes)] = unit.admittance[conductor]
        self._in_services = self._windings_of(layout.service_transformers)
        self._in_regulators = self._windings_of(layout.regulators)
        self.ratings_kva: RealArray = np.concatenate(
            [
                rated[self._lines] - 2 * charging[self._lines, self._conductors],
                [(unit.ratings_kva or ())[conductor] for unit, conductor in self._windings],
            ]
        )
        self.conductor_names = [layout.lines[index].name for index in self._lines]
        self.conductor_names += [unit.name for unit, _ in self._windings]

    def u_pu(self, state: ComplexArray) -> RealArray:
        u_pu: RealArray = np.abs(self.to_voltages @ state)
        return u_pu

    def to_currents(self, network: Network) -> sparse.csr_array:
        """The matrix that takes a state to the rated currents."""
        layout = self.layout
        series = network.series[self._lines, self._conductors]
        nodes = np.hstack([layout.from_nodes, layout.to_nodes])[self._lines]
        in_lines = self._matrix(nodes, np.hstack([series, -series]))
        in_windings = self._matrix(self._winding_nodes, self._winding_rows(network))
        return sparse.vstack([in_lines, in_windings], format="csr")

    def _windings_of(self, units: list[Transformer]) -> IndexArray:
        """For each rated winding of these units: its row, which unit, and which conductor."""
        place = {unit: index for index, unit in enumerate(units)}
        found = [(row, place[x], k) for row, (x, k) in enumerate(self._windings) if x in place]
        return np.array(found, dtype=np.intp).reshape(-1, 3)

    def _winding_rows(self, network: Network) -> ComplexArray:
        """At the network's own taps and leakage impedances."""
        admittances = self._filed_rows.copy()
        for row, unit, conductor in self._in_regulators:
            at_tap = network.regulator_admittances[unit][conductor]
            admittances[row, : len(at_tap)] = at_tap
        rows, units, conductors = self._in_services.T
        changes = self.layout.leakage.change_of_admittance(network.leakage)
        admittances[rows, : changes.shape[2]] += changes[units, conductors]
        return admittances

    def _matrix(self, nodes: IndexArray, admittances: ComplexArray) -> sparse.csr_array:
        live = nodes != GROUND
        starts = np.append(0, live.sum(axis=1).cumsum())
        return sparse.csr_array(
            (admittances[live], nodes[live], starts), shape=(len(nodes), self.layout.size)
        )
