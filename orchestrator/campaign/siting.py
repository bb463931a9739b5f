"""Choose buses and sizes for a starter campaign's inverters.

A quick guess from the no-load impedances: each inverter goes where a voltage phasor tells most
about the loads that stay unmetered. `gridprobe advise` does this with the estimator's full model.
"""

import numpy as np

from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray
from orchestrator.grid.network import Layout
from orchestrator.grid.ports import device_ports, load_port

_MAX_CANDIDATES = 300
_LOAD_SPREAD = 0.3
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
    survey = _Survey(feeder, buses)
    chosen: set[int] = set()
    for _ in range(count):
        gains = survey.gains()
        gains[list(chosen)] = -np.inf
        chosen.add(best := int(np.argmax(gains)))
        survey.place(best)
    share_kva = _FLEET_SHARE * sum(load.kva for load in feeder.loads) / max(count, 5)
    return {
        buses[index]: _usual_size(min(share_kva, survey.kva_for_step(index)))
        for index in sorted(chosen)
    }


def _thinned(buses: list[str], most: int) -> list[str]:
    return [buses[i * len(buses) // most] for i in range(most)] if len(buses) > most else buses


def _usual_size(kva: float) -> float:
    sizes = [size * 10.0**power for power in range(5) for size in _USUAL_SIZES]
    return max((size for size in sizes if size <= kva), default=sizes[0])


class _Survey:
    """A Kalman filter over the loads, each a complex unknown of unit variance."""

    def __init__(self, feeder: Feeder, buses: list[str]) -> None:
        layout = Layout(feeder)
        ports = [(i, port) for i, bus in enumerate(buses) for port in device_ports(feeder, bus)]
        self._bus_of_row = np.array([index for index, _ in ports])
        position = {bus: index for index, bus in enumerate(buses)}
        self._bus_of_load = np.array([position.get(load.bus, -1) for load in feeder.loads])
        self._spread_kva = _LOAD_SPREAD * np.array([load.kva for load in feeder.loads])

        probes = layout.port_matrix([port for _, port in ports])
        loads = layout.port_matrix([load_port(feeder, load) for load in feeder.loads])
        head = np.zeros((layout.size, len(layout.source_rows)), dtype=complex)
        head[layout.source_rows, np.arange(head.shape[1])] = 1
        factors = layout.as_filed.factors
        adjoints = factors.solve(probes.T.toarray(), trans="T")
        self._own_impedance = np.abs(probes.multiply(adjoints.T).sum(axis=1))
        across = np.maximum(np.abs(loads @ layout.as_filed.no_load_state), 0.1)
        current = self._spread_kva / across
        self._rows: ComplexArray = (loads @ adjoints).T * current / _VOLTAGE_ERROR_PU
        self._rows[self._bus_of_row[:, None] == self._bus_of_load] = 0  # a device reads its own
        self._cross = self._rows.copy()  # rows times the posterior covariance
        self._learned = np.zeros((0, len(feeder.loads)), dtype=complex)
        head_error = _HEAD_ERROR * max(sum(load.kva for load in feeder.loads), 1.0)
        self._observe((loads @ factors.solve(head, trans="T")).T * current / head_error)

    def gains(self) -> RealArray:
        """By bus: the variance, in kVA², that its readings would take off the other loads."""
        removed = (self._cross.real**2 + self._cross.imag**2) @ self._spread_kva**2
        variance = 1 + np.vecdot(self._rows, self._cross).real
        return np.bincount(self._bus_of_row, removed / variance).astype(float)

    def place(self, bus: int) -> None:
        own = np.flatnonzero(self._bus_of_load == bus)
        metered = np.zeros((len(own), len(self._spread_kva)), dtype=complex)
        metered[np.arange(len(own)), own] = 100.0
        self._observe(np.vstack([metered, self._rows[self._bus_of_row == bus]]))

    def kva_for_step(self, bus: int) -> float:
        impedances = self._own_impedance[self._bus_of_row == bus]
        return float(_STEP_PU * len(impedances) / max(impedances.max(), 1e-12))

    def _observe(self, rows: ComplexArray) -> None:
        cross = rows - (rows @ self._learned.conj().T) @ self._learned
        innovation = np.eye(len(rows)) + cross @ rows.conj().T
        update = np.linalg.solve(np.linalg.cholesky(innovation), cross)
        self._cross -= (self._rows @ update.conj().T) @ update
        self._learned = np.vstack([self._learned, update])
