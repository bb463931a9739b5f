"""The buses and sizes of a starter campaign's inverters.

A quick guess from the base case: each inverter goes where its readings tell most about the
loads that stay unmetered. `gridprobe advise` refines it with the estimator's model.
"""

import numpy as np
from scipy import sparse

from orchestrator.grid.factors import factorise
from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray
from orchestrator.grid.ports import device_ports
from orchestrator.grid.powerflow import Flow, base_case

_MAX_CANDIDATES = 300
_MAX_UNCERTAIN_LINES = 500
_LOAD_SPREAD = 0.3
_LINE_ERROR = 0.04
_METERED_SHARPNESS = 100.0
_VOLTAGE_ERROR_PU = 3e-4
_HEAD_ERROR = 0.003
"""Of the total load: the losses are not known exactly."""
_STEP_PU = 0.01
"""What one inverter at full output should do to its own voltage."""
_FLEET_SHARE = 0.5
"""All ratings together, against the total load."""
_USUAL_SIZES = (1.0, 1.5, 2.0, 3.0, 5.0, 7.5)


def eligible_buses(feeder: Feeder) -> list[str]:
    """All but the source and the bare ends of open switches."""
    behind_open = {node for line in feeder.lines if not line.closed for node in line.nodes}
    bare = {feeder.nodes[node].bus for node in behind_open} - {load.bus for load in feeder.loads}
    return [bus for bus in feeder.phase_nodes if bus not in feeder.source_buses and bus not in bare]


def site_inverters(feeder: Feeder, count: int) -> dict[str, float]:
    """The rating in kVA at each of `count` eligible buses, in the feeder's order."""
    buses = _thinned(eligible_buses(feeder), max(_MAX_CANDIDATES, count))
    placement = _PlacementFilter(feeder, buses)
    chosen: set[int] = set()
    for _ in range(count):
        gains = placement.gains()
        gains[list(chosen)] = -np.inf
        chosen.add(best := int(np.argmax(gains)))
        placement.place(best)
    share_kva = _FLEET_SHARE * sum(load.kva for load in feeder.loads) / max(count, 5)
    return {
        buses[index]: _usual_size(min(share_kva, placement.kva_for_step(index)))
        for index in sorted(chosen)
    }


def _thinned(buses: list[str], most: int) -> list[str]:
    return [buses[i * len(buses) // most] for i in range(most)] if len(buses) > most else buses


def _usual_size(kva: float) -> float:
    sizes = [size * 10.0**power for power in range(5) for size in _USUAL_SIZES]
    return max((size for size in sizes if size <= kva), default=sizes[0])


class _PlacementFilter:
    """A Kalman filter over complex unknowns of unit variance: the loads, then the line errors.

    A device adds a row for the voltage of each phase, and one for each load on its own bus.
    """

    def __init__(self, feeder: Feeder, buses: list[str]) -> None:
        flow = base_case(feeder)
        layout, transposed = flow.network.layout, factorise(flow.network.matrix.T.tocsc())
        position = {bus: index for index, bus in enumerate(buses)}
        ports = [port for bus in buses for port in device_ports(feeder, bus)]
        own = [index for index, load in enumerate(feeder.loads) if load.bus in position]
        self._bus_of_port = np.array([position[port.bus] for port in ports])
        bus_of_own = np.array([position[feeder.loads[i].bus] for i in own], dtype=np.intp)
        self._bus_of_row = np.concatenate([self._bus_of_port, bus_of_own])

        spread_kva = _LOAD_SPREAD * np.array([load.kva for load in feeder.loads])
        load_currents = flow.connections.scatter * (spread_kva / np.abs(flow.port_voltages[:, 0]))
        currents = sparse.hstack([load_currents, _line_error_currents(flow)]).tocsc()
        self._variance_kva2 = np.pad(spread_kva**2, (0, currents.shape[1] - len(spread_kva)))
        own_kva2 = np.bincount(bus_of_own, spread_kva[own] ** 2, len(buses))
        self._own_variance_kva2: RealArray = own_kva2.astype(float)

        probes = layout.port_matrix(ports)
        adjoints = transposed.solve(probes.T.toarray()).T
        self._own_impedance = np.abs(probes.multiply(adjoints).sum(axis=1))
        metered = np.zeros((len(own), currents.shape[1]))
        metered[np.arange(len(own)), own] = _METERED_SHARPNESS
        self._rows: ComplexArray = np.vstack([adjoints @ currents / _VOLTAGE_ERROR_PU, metered])
        self._cross = self._rows.copy()  # the rows times the posterior covariance
        self._learned = np.zeros((0, currents.shape[1]), dtype=complex)

        head = np.eye(layout.size, len(layout.source_rows), -len(feeder.nodes), dtype=complex)
        head_error_kva = _HEAD_ERROR * sum(load.kva for load in feeder.loads)
        self._observe(transposed.solve(head).T @ currents / head_error_kva)

    def gains(self) -> RealArray:
        """By bus: how much more variance, in kVA², the unmetered loads would have lost."""
        removed = (self._cross.real**2 + self._cross.imag**2) @ self._variance_kva2
        innovation = 1 + np.vecdot(self._rows, self._cross).real
        total: RealArray = np.bincount(self._bus_of_row, removed / innovation).astype(float)
        return total - self._own_variance_kva2

    def place(self, bus: int) -> None:
        self._observe(self._rows[self._bus_of_row == bus])

    def kva_for_step(self, bus: int) -> float:
        impedances = self._own_impedance[self._bus_of_port == bus]
        return float(_STEP_PU * len(impedances) / max(impedances.max(), 1e-12))

    def _observe(self, rows: ComplexArray) -> None:
        cross = rows - (rows @ self._learned.conj().T) @ self._learned
        innovation = np.eye(len(rows)) + cross @ rows.conj().T
        update = np.linalg.solve(np.linalg.cholesky(innovation), cross)
        self._cross -= (self._rows @ update.conj().T) @ update
        self._learned = np.vstack([self._learned, update])


def _line_error_currents(flow: Flow) -> sparse.csc_array:
    """A column for each of the lines that drop most: the currents that stand for its error."""
    layout = flow.network.layout
    voltages = np.append(flow.state[:, 0], 0)  # so that GROUND indexes a zero
    drops = voltages[layout.from_nodes] - voltages[layout.to_nodes]
    lines = np.argsort(-np.abs(drops).max(axis=1), kind="stable")[:_MAX_UNCERTAIN_LINES]
    currents = _LINE_ERROR * np.einsum("lij,lj->li", flow.network.series[lines], drops[lines])
    nodes = np.hstack([layout.from_nodes[lines], layout.to_nodes[lines]]) % len(voltages)
    columns = np.repeat(np.arange(len(lines)), nodes.shape[1])
    entries = np.hstack([currents, -currents]).ravel(), (nodes.ravel(), columns)
    return sparse.csc_array(entries, shape=(len(voltages), len(lines)))[:-1]
