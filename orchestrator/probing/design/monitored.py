"""The voltages and currents that a plan must keep within limits."""

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import GROUND, ComplexArray, IndexArray, RealArray
from orchestrator.grid.network import Layout, Network
from orchestrator.grid.ports import voltage_ports


class MonitoredQuantities:
    """Every bus's voltages as a device would read them, and every rated conductor's current."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.ports = voltage_ports(layout.feeder)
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
        self._winding_nodes = [np.array(unit.nodes) for unit, _ in self._windings]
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
        in_lines = self._matrix(list(nodes), list(np.hstack([series, -series])))
        in_windings = self._matrix(self._winding_nodes, self._winding_rows(network))
        return sparse.vstack([in_lines, in_windings], format="csr")

    def _winding_rows(self, network: Network) -> list[ComplexArray]:
        """At the network's own taps and leakage impedances."""
        layout = self.layout
        moved = dict(zip(layout.regulators, network.regulator_admittances, strict=True))
        changes = layout.leakage.change_of_admittance(network.leakage)
        for unit, change in zip(layout.service_transformers, changes, strict=True):
            moved[unit] = unit.admittance + change[: len(unit.nodes), : len(unit.nodes)]
        return [moved.get(unit, unit.admittance)[row] for unit, row in self._windings]

    def _matrix(self, nodes: list[IndexArray], rows: list[ComplexArray]) -> sparse.csr_array:
        columns = np.concatenate([np.empty(0, dtype=np.intp), *nodes])
        values = np.concatenate([np.empty(0, dtype=complex), *rows]) * (columns != GROUND)
        starts = np.cumsum([0, *map(len, nodes)])
        return sparse.csr_array(
            (values, np.maximum(columns, 0), starts), shape=(len(nodes), self.layout.size)
        )
