"""What a set of devices measures on a feeder, and what it leaves unknown."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.grid.assembly import for_products
from orchestrator.grid.feeder import ComplexArray, Feeder, Load, RealArray
from orchestrator.grid.network import Layout
from orchestrator.grid.ports import Port, device_ports, load_port
from orchestrator.grid.powerflow import Connections
from orchestrator.grid.sensitivity import Parameters
from orchestrator.grid.skeleton import Skeleton
from orchestrator.probing.channels import Channels

NOISE_FLOOR = np.array([1e-8, np.radians(1e-6), 1e-5, 1e-5])
"""What "no noise" means: about the precision of a power flow, and of a readings file."""


class Placement:
    """The ports of a feeder, sorted by what is known about them.

    A *point* is one phase of one device. An injection read at a point is an *input* to the power
    flow. All else that is read is an outcome of it, and a *channel*: voltages, and the power at
    the feeder head or into a line. The flow's ports are the unmetered loads, then the inputs. An
    inverter that is `silent` has inputs that nobody read.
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
        self.layout = layout = Layout.of(feeder)
        placed = [
            (device, port)
            for device in devices
            if device.id not in silent or isinstance(device, Inverter)
            for port in device_ports(feeder, device.bus)
            if not device.phases or port.phase in device.phases
        ]
        self.point_devices = [device for device, _ in placed]
        self.points = [port for _, port in placed]
        self.point_index = {(device.id, port.phase): i for i, (device, port) in enumerate(placed)}
        self._nodes = [feeder.phase_nodes[port.bus][port.phase] for port in self.points]
        self._site_meters = {
            node: point
            for point, (device, node) in enumerate(
                zip(self.point_devices, self._nodes, strict=True)
            )
            if device.reads_net and device.id not in silent
        }
        self.load_rows = np.flatnonzero([not self._is_metered(load) for load in feeder.loads])
        self.loads = [feeder.loads[row] for row in self.load_rows]

        points = range(len(placed))
        self.inputs = np.array([i for i in points if self._is_input(i)], dtype=np.intp)
        self.channels = Channels(
            layout,
            self.points,
            angles=[i for i in points if self.point_devices[i].id in with_angle],
            flows={i: self.point_devices[i].line for i in points if self._is_flow(i)},
        )
        ports = [self._unmetered_port(load) for load in self.loads]
        self.connections = Connections(layout, ports + [self.points[i] for i in self.inputs])
        self.parameters = Parameters(self.connections, with_lines=True)
        self.unloaded_voltages = self.channels.to_voltages @ layout.as_filed.no_load_state
        self.voltage_ports = layout.voltage_ports
        self.voltage_matrix = for_products(layout.port_matrix(self.voltage_ports))

        self.noise = np.array([_noise(d, uncertainty) for d in self.point_devices]).reshape(-1, 4).T
        self.scada = np.array([device.scada for device in self.point_devices], dtype=bool)
        self.load_kva = np.array([load.kva for load in self.loads])
        self.filed_kva = np.array([complex(x.p_kw, x.q_kvar) for x in self.loads], dtype=complex)
        self.local_kva, self.reach_kva = self._local_powers()

    @classmethod
    def of(cls, campaign: Campaign, silent: Iterable[str] = ()) -> "Placement":
        with_angle = frozenset(d.id for d in campaign.devices if campaign.reads_angle(d))
        return _cached(
            campaign.grid, campaign.devices, campaign.uncertainty, with_angle, frozenset(silent)
        )

    def sensor_figure(self, key: str) -> RealArray:
        """Each point's figure for a key of `uncertainty`: its device's own, or the campaign's."""
        return np.array([_own(device, self.uncertainty, key) for device in self.point_devices])

    @cached_property
    def skeleton(self) -> Skeleton:
        return self.parameters.skeleton(self.channels.observed)

    @cached_property
    def unmetered_ports(self) -> dict[str, dict[str, list[int]]]:
        """By bus and phase. A site meter's inverter counts while silent: it passes for load."""
        unheard = [
            len(self.loads) + order
            for order, device in enumerate(self.point_devices[point] for point in self.inputs)
            if device.id in self.silent and device.reads_net
        ]
        rows: dict[str, dict[str, list[int]]] = {}
        for row in (*range(len(self.loads)), *unheard):
            port = self.connections.ports[row]
            rows.setdefault(port.bus, {}).setdefault(port.phase, []).append(row)
        return rows

    def _is_flow(self, point: int) -> bool:
        device = self.point_devices[point]
        at_head = self._nodes[point] in self.feeder.source.nodes
        return device.line is not None or (device.reads_net and at_head)

    def _is_input(self, point: int) -> bool:
        """An output behind a site meter is none: that meter has counted it."""
        counted = self._site_meters.get(self._nodes[point], point) != point
        return not (counted or self._is_flow(point))

    def _live_ends(self, load: Load) -> Collection[int]:
        live = self.feeder.phase_nodes[load.bus].values()
        return [node for node in live if node in (load.node, load.return_node)] or live

    def _is_metered(self, load: Load) -> bool:
        return all(node in self._site_meters for node in self._live_ends(load))

    def _unmetered_port(self, load: Load) -> Port:
        """Of a load between a metered phase and another, only the other's share is unknown."""
        port = load_port(self.feeder, load)
        unread = [node for node in port.weights if node not in self._site_meters]
        if not port.between_phases or len(unread) == 2:
            return port
        phase = self.feeder.nodes[unread[0]].phase
        end = next(each for each in device_ports(self.feeder, load.bus) if each.phase == phase)
        to_end, across = self.layout.port_matrix([end, port]) @ self.layout.as_filed.no_load_state
        return replace(end, phase=port.phase, share=port.weights[unread[0]] * to_end / across)

    def _local_powers(self) -> tuple[ComplexArray, RealArray]:
        """The filed load behind each point, and the size of all that is behind it."""
        filed = np.zeros(len(self.points), dtype=complex)
        reach = np.array(
            [
                device.kva / len(device.phases or self.feeder.phase_nodes[device.bus])
                if isinstance(device, Inverter)
                else 0.0
                for device in self.point_devices
            ]
        )
        for load in self.feeder.loads:
            ends = self._live_ends(load)
            for point in (self._site_meters[node] for node in ends if node in self._site_meters):
                filed[point] += complex(load.p_kw, load.q_kvar) / len(ends)
                reach[point] += load.kva / len(ends)
        return filed, reach


_cached = lru_cache(maxsize=8)(Placement)


def _own(device: Meter, uncertainty: Uncertainty, key: str) -> float:
    figure = getattr(device, key)
    return float(getattr(uncertainty, key) if figure is None else figure)


def _noise(device: Meter, uncertainty: Uncertainty) -> RealArray:
    keys = "u_noise_pu", "theta_noise_deg", "power_noise_kw"
    u_pu, theta_deg, power_kw = (_own(device, uncertainty, key) for key in keys)
    steps = np.array([device.u_resolution_pu, 0.0, *[device.power_resolution_kw] * 2])
    random = [u_pu, np.radians(theta_deg), power_kw, power_kw]
    noise: RealArray = np.maximum(np.hypot(random, steps / np.sqrt(12)), NOISE_FLOOR)
    return noise
