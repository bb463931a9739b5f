"""What a set of devices measures on a feeder, and what it leaves unknown."""

from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np

from orchestrator.campaign.devices import Inverter, Meter
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.uncertainty import Uncertainty
from orchestrator.grid.assembly import for_products
from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray
from orchestrator.grid.network import Layout
from orchestrator.grid.ports import device_ports, load_port, voltage_ports
from orchestrator.grid.powerflow import Connections, Flow
from orchestrator.grid.sensitivity import Causes

U, THETA, P, Q = range(4)
"""The quantities of a reading, as indices. Angles are in radians."""

NOISE_FLOOR = np.array([1e-8, np.radians(1e-6), 1e-5, 1e-5])
"""What "no noise" means: about the precision of a power flow, and of a readings file."""


class Placement:
    """The ports of a feeder, sorted by what is known about them.

    A *point* is one phase of one device. Power read at a point is an input to the power flow,
    except at the feeder head, where it is an outcome. A *channel* is an outcome that some point
    reads. The flow's ports are the unmetered loads, then the inputs. An inverter that is `silent`
    has inputs that nobody read.
    """

    def __init__(
        self,
        feeder: Feeder,
        devices: tuple[Meter, ...],
        uncertainty: Uncertainty,
        with_angle: frozenset[str],
        silent: frozenset[str],
    ) -> None:
        self.feeder, self.uncertainty, self.silent = feeder, uncertainty, silent
        layout = Layout(feeder)
        metered = {device.bus for device in devices if device.id not in silent}
        self.loads = [load for load in feeder.loads if load.bus not in metered]
        placed = [
            (device, port)
            for device in devices
            if device.id not in silent or isinstance(device, Inverter)
            for port in device_ports(feeder, device.bus)
        ]
        self.point_devices = [device for device, _ in placed]
        self.points = [port for _, port in placed]
        self.point_index = {(port.bus, port.phase): i for i, port in enumerate(self.points)}

        source_rows = dict(zip(feeder.source.nodes, layout.source_rows, strict=True))
        nodes = [feeder.phase_nodes[port.bus][port.phase] for port in self.points]
        at_head = np.array([node in source_rows for node in nodes], dtype=bool)
        self.heads, self.inputs = np.flatnonzero(at_head), np.flatnonzero(~at_head)
        self._head_rows = np.array([source_rows[nodes[i]] for i in self.heads], dtype=np.intp)
        self._angles = np.flatnonzero([device.id in with_angle for device in self.point_devices])
        by_quantity = [np.arange(len(placed)), self._angles, self.heads, self.heads]
        self.channel_point = np.concatenate(by_quantity)
        self.channel_quantity = np.repeat([U, THETA, P, Q], [len(x) for x in by_quantity])

        ports = [load_port(feeder, load) for load in self.loads]
        self.connections = Connections(layout, ports + [self.points[i] for i in self.inputs])
        self.causes = Causes(self.connections, with_lines=True)
        self.point_matrix = for_products(weights := layout.port_matrix(self.points))
        self._channel_weights = weights[self.channel_point].toarray()
        self.unloaded_voltages = self.point_matrix @ layout.as_filed.no_load_state
        self.voltage_ports = voltage_ports(feeder)
        self.voltage_matrix = for_products(layout.port_matrix(self.voltage_ports))

        self.noise = np.array([_noise(d, uncertainty) for d in self.point_devices]).reshape(-1, 4).T
        self.channel_noise = self.noise[self.channel_quantity, self.channel_point]
        self.bias_pu = np.array(
            [_own(d.u_bias_pu, uncertainty.u_bias_pu) for d in self.point_devices]
        )
        self.load_kva = np.array([load.kva for load in self.loads])
        self.filed_kva = np.array([complex(x.p_kw, x.q_kvar) for x in self.loads], dtype=complex)
        self.local_kva, self.reach_kva = self._local_powers(metered)

    @classmethod
    def of(cls, campaign: Campaign, silent: Iterable[str] = ()) -> "Placement":
        with_angle = frozenset(d.id for d in campaign.devices if campaign.reads_angle(d))
        return _cached(
            campaign.grid, campaign.devices, campaign.uncertainty, with_angle, frozenset(silent)
        )

    @cached_property
    def unmetered_ports(self) -> dict[str, dict[str, list[int]]]:
        """By bus and phase. A silent inverter counts, as it cannot be told from its bus's load."""
        silent_buses = {device.bus for device in self.point_devices if device.id in self.silent}
        rows: dict[str, dict[str, list[int]]] = {}
        for row, port in enumerate(self.connections.ports):
            if row < len(self.loads) or port.bus in silent_buses:
                rows.setdefault(port.bus, {}).setdefault(port.phase, []).append(row)
        return rows

    def _local_powers(self, metered: set[str]) -> tuple[ComplexArray, RealArray]:
        """The filed load behind each point, and the size of all that is behind it."""
        filed = np.zeros(len(self.points), dtype=complex)
        reach = np.array(
            [
                device.kva / len(self.feeder.phase_nodes[device.bus])
                if isinstance(device, Inverter)
                else 0.0
                for device in self.point_devices
            ]
        )
        for load in self.feeder.loads:
            if load.bus in metered:
                ends = [
                    self.point_index[load.bus, phase]
                    for phase, node in self.feeder.phase_nodes[load.bus].items()
                    if node in (load.node, load.return_node)
                ]
                filed[ends] += complex(load.p_kw, load.q_kvar) / len(ends)
                reach[ends] += load.kva / len(ends)
        return filed, reach

    def outcomes(self, flow: Flow) -> RealArray:
        """What perfect sensors would read, by slot and channel."""
        voltages = self.point_matrix @ flow.state
        head = voltages[self.heads] * flow.state[self._head_rows].conj()
        return np.vstack([abs(voltages), np.angle(voltages[self._angles]), head.real, head.imag]).T

    def outcome_gradients(self, state: ComplexArray) -> ComplexArray:
        """Each channel's gradient by the state, as `Sensitivity.gradients` takes it."""
        voltages = self.point_matrix @ state
        currents = state[self._head_rows]
        per_radian = 1j / voltages[self._angles].conj()
        factors = np.concatenate([voltages / abs(voltages), per_radian, currents, 1j * currents])
        gradients: ComplexArray = self._channel_weights * factors[:, None]
        p_rows = np.arange(len(self.heads)) + len(factors) - 2 * len(self.heads)
        gradients[p_rows, self._head_rows] = voltages[self.heads]
        gradients[p_rows + len(self.heads), self._head_rows] = -1j * voltages[self.heads]
        return gradients


_cached = lru_cache(maxsize=8)(Placement)


def _own(figure: float | None, default: float) -> float:
    return default if figure is None else figure


def _noise(device: Meter, uncertainty: Uncertainty) -> RealArray:
    power_kw = _own(device.power_noise_kw, uncertainty.power_noise_kw)
    theta_rad = np.radians(_own(device.theta_noise_deg, uncertainty.theta_noise_deg))
    random = [_own(device.u_noise_pu, uncertainty.u_noise_pu), theta_rad, power_kw, power_kw]
    steps = np.array([device.u_resolution_pu, 0.0, *[device.power_resolution_kw] * 2])
    noise: RealArray = np.maximum(np.hypot(random, steps / np.sqrt(12)), NOISE_FLOOR)
    return noise
