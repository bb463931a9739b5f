"""A feeder as it really is: the campaign's, with every imperfection drawn from a seed."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.own_generation import without_own_generators
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.errors import InputError
from orchestrator.files.problems import did_you_mean
from orchestrator.grid.feeder import ComplexArray
from orchestrator.grid.service_transformers import is_service_transformer
from simulators.devices.sensors import Sensor
from simulators.lifelike.conditions import LifelikeConditions
from simulators.physics.balanced import BalancedNetwork
from simulators.physics.circuit import Circuit, Flow
from simulators.physics.network import Network
from simulators.physics.scripted import ScriptedNetwork
from simulators.stated.conditions import StatedConditions

Setpoints = Mapping[str, complex]
"""Output in kW + j kvar by inverter id. An inverter that is left out stays at nominal."""

NOON_S = 43200.0
LEAST_IMPEDANCE_SCALE = 0.05


@dataclass(frozen=True)
class Drift:
    """One slot's departure from its cycle."""

    loads_kva: ComplexArray | float = 0.0
    source: float = 0.0
    reference_deg: float = 0.0


STEADY = Drift()


@dataclass(frozen=True)
class ProbeRecord:
    """One simulated cycle: its readings, and the truth behind them."""

    readings: list[Reading]
    loads: dict[str, complex]
    """The true consumption of each unmetered bus in kW + j kvar, as the mean over the slots."""
    flows: list[Flow]


class Plant:
    """A simulated feeder: the truth that the estimator is to find.

    Errors of lines, transformers and sensors persist, as do the loads' exponents. It is lifelike
    for a learned campaign, or when it replays the meter data in `loads`. Otherwise loads and source
    are just as the campaign states them.

    Setpoints are obeyed as given: ratings and response times belong to the simulated devices.
    """

    def __init__(
        self, campaign: Campaign, seed: int = 0, *, loads: MeterHistory | None = None
    ) -> None:
        self.campaign = campaign
        self.lifelike = loads is not None or not campaign.uncertainty.stated
        feeder = without_own_generators(campaign.grid, campaign.inverters)
        uncertainty = campaign.uncertainty
        # A stream for each, so that adding a device or a slot leaves the same feeder and loads.
        streams = np.random.default_rng(seed).spawn(7)
        lines, customers, cycles, slots, sensors, self._references, transformers = streams
        self.network = _network(campaign)
        self.line_scales = _draw_scales(
            [line.name for line in feeder.lines if not line.is_switch],
            uncertainty.line_error,
            lines,
        )
        self.transformer_scales = _draw_scales(
            [unit.name for unit in feeder.transformers if is_service_transformer(unit, feeder)],
            uncertainty.transformer_error,
            transformers,
        )
        for name, scales in self.line_scales.items():
            self.network.scale_line(name, *scales)
        for name, scales in self.transformer_scales.items():
            self.network.scale_transformer(name, *scales)
        self.conditions = (
            LifelikeConditions(campaign, feeder, customers, loads)
            if self.lifelike
            else StatedConditions(feeder, uncertainty, customers, cycles, slots)
        )
        self.loads = self.conditions.loads
        self.circuit = Circuit(self.network, campaign, self.conditions.exponents)
        self.sensors = {
            device.id: Sensor(campaign, device, rng, lifelike=self.lifelike)
            for device, rng in zip(
                campaign.devices, sensors.spawn(len(campaign.devices)), strict=True
            )
        }
        self._loads_by_bus: dict[str, list[int]] = {}
        for index, load in enumerate(feeder.loads):
            self._loads_by_bus.setdefault(load.bus, []).append(index)
        self._steps_kva = np.zeros(len(feeder.loads), dtype=complex)
        self.time_s = NOON_S
        self.source_scale = 1.0
        self.loads_kva = self.loads.at(NOON_S)
        """The consumption of each of the feeder's loads at 1 pu, as this cycle began."""

    def probe(
        self,
        slots: Sequence[Setpoints],
        time_s: float = NOON_S,
        *,
        before_slot: Mapping[int, Callable[[], object]] | None = None,
    ) -> ProbeRecord:
        """One whole cycle. `before_slot` holds faults to strike, by slot number from 1."""
        self.begin_cycle(time_s)
        flows, readings = [], []
        for slot, setpoints in enumerate(slots, start=1):
            if before_slot and slot in before_slot:
                before_slot[slot]()
            flows.append(self.solve(setpoints, self.draw_drift()))
            for sensor in self.sensors.values():
                if not sensor.device.scada:
                    readings += sensor.read(flows[-1], slot)
        for sensor in self.sensors.values():
            if sensor.device.scada:
                readings += sensor.scan(flows)
        return ProbeRecord(readings, self.unmetered_loads(flows), flows)

    def begin_cycle(
        self,
        time_s: float = NOON_S,
        *,
        loads_kva: ComplexArray | None = None,
        source_scale: float | None = None,
    ) -> Flow:
        """Move the loads and the source, and let regulators and capacitors settle at nominal."""
        self.time_s = time_s
        drawn_kva, drawn_scale = self.conditions.begin_cycle(time_s)
        self.loads_kva = drawn_kva if loads_kva is None else loads_kva
        self.source_scale = drawn_scale if source_scale is None else source_scale
        self.network.scale_source(self.source_scale)
        loads = self.loads_kva + self._steps_kva
        return self.circuit.solve(loads, self._outputs({}), regulate=True)

    def draw_drift(self, elapsed_s: float | None = None) -> Drift:
        """Move on by one slot. Only a lifelike plant's clock runs through a probe."""
        if self.lifelike:
            self.time_s += self.campaign.slot_s if elapsed_s is None else elapsed_s
        loads_kva, source = self.conditions.drift(self.time_s)
        reference_deg = self._references.normal(0, self.campaign.uncertainty.theta_reference_deg)
        return Drift(loads_kva, source, reference_deg)

    def solve(self, setpoints: Setpoints, drift: Drift = STEADY) -> Flow:
        """The true state within the present cycle, with every control held still."""
        self.network.scale_source(self.source_scale + drift.source)
        loads = self.loads_kva + self._steps_kva + drift.loads_kva
        flow = self.circuit.solve(loads, self._outputs(setpoints))
        return replace(flow, reference_deg=drift.reference_deg)

    def nominal_kva(self, inverter: Inverter) -> complex:
        """A battery idles, and PV gives all that the sun allows."""
        if inverter.kind != "pv":
            return 0j
        return complex(inverter.kva * self.conditions.sunlight(inverter, self.time_s))

    def step_load(self, bus: str, change_kva: complex) -> None:
        """Add to a bus's consumption from now on, equally over its connections."""
        if bus not in self._loads_by_bus:
            nearest = did_you_mean(bus, self._loads_by_bus)
            raise InputError(f"Bus {bus!r} has no load to step.{nearest}")
        connections = self._loads_by_bus[bus]
        self._steps_kva[connections] += change_kva / len(connections)

    def unmetered_loads(
        self, flows: Sequence[Flow], unheard: Collection[str] = ()
    ) -> dict[str, complex]:
        """The consumption of each unmetered bus, as the mean over these states.

        A device that is `unheard` meters nothing, and its nominal output passes for load.
        """
        mean = np.mean([flow.loads_kva for flow in flows], axis=0)
        by_bus = _unmetered_connections(self.campaign, unheard)
        loads = {bus: complex(mean[rows].sum()) for bus, rows in by_bus.items()}
        for inverter in self.campaign.inverters:
            if inverter.id in unheard:
                loads[inverter.bus] = loads.get(inverter.bus, 0) - self.nominal_kva(inverter)
        return loads

    def _outputs(self, setpoints: Setpoints) -> ComplexArray:
        inverters = self.campaign.inverters
        outputs = [setpoints[x.id] if x.id in setpoints else self.nominal_kva(x) for x in inverters]
        return np.array(outputs, dtype=complex)


def _network(campaign: Campaign) -> Network:
    grid = campaign.grid
    return BalancedNetwork(grid) if grid.balanced else ScriptedNetwork(grid, campaign.feeder)


def _draw_scales(
    names: Sequence[str], error: float, rng: np.random.Generator
) -> dict[str, tuple[float, ...]]:
    """Each element's r and x over the feeder file's."""
    return {x: tuple(rng.normal(1, error, 2).clip(LEAST_IMPEDANCE_SCALE)) for x in names if error}


def _unmetered_connections(campaign: Campaign, unheard: Collection[str]) -> dict[str, list[int]]:
    """By bus, the loads with an end on a phase whose net injection nobody reads."""
    feeder = campaign.grid
    metered = {
        feeder.phase_nodes[device.bus][phase]
        for device in campaign.devices
        if device.reads_net and device.id not in unheard
        for phase in campaign.phases_of(device)
    }
    by_bus: dict[str, list[int]] = {}
    for row, load in enumerate(feeder.loads):
        live_ends = {load.node, load.return_node} & set(feeder.phase_nodes[load.bus].values())
        if not live_ends <= metered:
            by_bus.setdefault(load.bus, []).append(row)
    return by_bus
