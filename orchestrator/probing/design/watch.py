"""The voltages and currents that a plan must keep within limits."""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import GROUND, ComplexArray, IndexArray, RealArray
from orchestrator.grid.network import Layout, Network
from orchestrator.grid.ports import voltage_ports


class Watch:
    """Every bus's voltages as a device would read them, and every rated conductor's current."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.ports = voltage_ports(layout.feeder)
        self.to_voltages = layout.port_matrix(self.ports)
        self.port_names = [f"{p.bus}.{p.phase}" if p.phase else p.bus for p in self.ports]
        rated = np.array([line.rating_kva or np.inf for line in layout.lines])
        self._lines, self._conductors = np.nonzero(
            np.isfinite(rated)[:, None] & (layout.from_nodes != layout.to_nodes)
        )
        # The series current is watched, so room is left for the charging current at either end.
        charging = np.abs(layout.charging.diagonal(axis1=1, axis2=2))
        windings = list(self._rated_windings())
        self.ratings_kva: RealArray = np.concatenate(
            [
                rated[self._lines] - 2 * charging[self._lines, self._conductors],
                [rating for _, rating, _, _ in windings],
            ]
        )
        self.conductor_names = [layout.lines[index].name for index in self._lines]
        self.conductor_names += [name for name, _, _, _ in windings]
        self._to_winding_currents = self._matrix(
            [nodes for _, _, nodes, _ in windings], [row for _, _, _, row in windings]
        )

    def u_pu(self, state: ComplexArray) -> RealArray:
        u_pu: RealArray = np.abs(self.to_voltages @ state)
        return u_pu

    def to_currents(self, network: Network) -> sparse.csr_array:
        """The matrix that takes a state to the rated currents."""
        layout = self.layout
        series = network.series[self._lines, self._conductors]
        nodes = np.hstack([layout.from_nodes, layout.to_nodes])[self._lines]
        in_lines = self._matrix(list(nodes), list(np.hstack([series, -series])))
        return sparse.vstack([in_lines, self._to_winding_currents], format="csr")

    def _rated_windings(self) -> Iterator[tuple[str, float, IndexArray, ComplexArray]]:
        for unit in self.layout.transformers:
            for rating, row in zip(unit.ratings_kva or (), unit.admittance, strict=False):
                if np.isfinite(rating):
                    yield unit.name, rating, np.array(unit.nodes), row

    def _matrix(self, nodes: list[IndexArray], rows: list[ComplexArray]) -> sparse.csr_array:
        columns = np.concatenate([np.empty(0, dtype=np.intp), *nodes])
        values = np.concatenate([np.empty(0, dtype=complex), *rows]) * (columns != GROUND)
        starts = np.cumsum([0, *map(len, nodes)])
        return sparse.csr_array(
            (values, np.maximum(columns, 0), starts), shape=(len(nodes), self.layout.size)
        )
