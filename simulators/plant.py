"""A feeder as it really is: the campaign's, with every imperfection drawn from a seed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.campaign.devices import Inverter
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings import Reading
from orchestrator.errors import InputError
from orchestrator.files.problems import did_you_mean
from orchestrator.grid.feeder import ComplexArray
from simulators.loads import TrueLoads, sunlight
from simulators.physics.balanced import BalancedNetwork
from simulators.physics.circuit import Circuit, Flow
from simulators.physics.network import Network
from simulators.physics.scripted import ScriptedNetwork
from simulators.sensors import Sensor

Setpoints = Mapping[str, complex]
"""Output in kW + j kvar by inverter id. An inverter that is left out stays at nominal."""

NOON_S = 43200.0
LEAST_LINE_SCALE = 0.05


@dataclass(frozen=True)
class Drift:
    """One slot's departure from its cycle."""

    loads_kva: ComplexArray | float = 0.0
    source: float = 0.0
    reference_deg: float = 0.0


STEADY = Drift()


@dataclass(frozen=True)
class ProbeRecord:
    readings: list[Reading]
    loads: dict[str, complex]
    """The true consumption of each unmetered bus in kW + j kvar, as the mean over the slots."""
    flows: list[Flow]


class Plant:
    """Line errors, biases and exponents persist; the source error is new in each cycle.

    Setpoints are obeyed as given. Ratings and response times belong to the simulated devices.
    """

    def __init__(self, campaign: Campaign, seed: int = 0) -> None:
        self.campaign = campaign
        feeder, uncertainty = campaign.grid, campaign.uncertainty
        # A stream for each, so that adding a device or a slot leaves the same feeder and loads.
        streams = np.random.default_rng(seed).spawn(6)
        lines, loads, self._cycles, self._slots, sensors, self._references = streams
        self.network = _network(campaign)
        self.line_scales = {
            line.name: tuple(lines.normal(1, uncertainty.line_error, 2).clip(LEAST_LINE_SCALE))
            for line in feeder.lines
            if uncertainty.line_error and not line.is_switch
        }
        for name, (r_scale, x_scale) in self.line_scales.items():
            self.network.scale_line(name, r_scale, x_scale)
        self.loads = TrueLoads(feeder, uncertainty, loads)
        self.circuit = Circuit(
            self.network, [inverter.bus for inverter in campaign.inverters], self.loads.exponents
        )
        self.sensors = {
            device.id: Sensor(campaign, device, rng)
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
        """This cycle's consumption of each of the feeder's loads at 1 pu."""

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
                readings += sensor.read(flows[-1], slot)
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
        self.loads_kva = self.loads.at(time_s) if loads_kva is None else loads_kva
        drawn = self._cycles.normal(1, self.campaign.uncertainty.source_error_pu)
        self.source_scale = drawn if source_scale is None else source_scale
        self.network.scale_source(self.source_scale)
        loads = self.loads_kva + self._steps_kva
        return self.circuit.solve(loads, self._outputs({}), regulate=True)

    def draw_drift(self) -> Drift:
        uncertainty = self.campaign.uncertainty
        return Drift(
            source=self._slots.normal(0, uncertainty.source_drift_pu),
            loads_kva=self.loads.drift(self._slots),
            reference_deg=self._references.normal(0, uncertainty.theta_reference_deg),
        )

    def solve(self, setpoints: Setpoints, drift: Drift = STEADY) -> Flow:
        """The true state within the present cycle, with every control held still."""
        self.network.scale_source(self.source_scale + drift.source)
        loads = self.loads_kva + self._steps_kva + drift.loads_kva
        flow = self.circuit.solve(loads, self._outputs(setpoints))
        return replace(flow, reference_deg=drift.reference_deg)

    def nominal_kva(self, inverter: Inverter) -> complex:
        """A battery idles, and PV gives all that the sun allows."""
        return complex(inverter.kva * sunlight(self.time_s) if inverter.kind == "pv" else 0)

    def step_load(self, bus: str, change_kva: complex) -> None:
        """Add to a bus's consumption from now on, equally over its connections."""
        if bus not in self._loads_by_bus:
            nearest = did_you_mean(bus, self._loads_by_bus)
            raise InputError(f"Bus {bus!r} has no load to step.{nearest}")
        connections = self._loads_by_bus[bus]
        self._steps_kva[connections] += change_kva / len(connections)

    def unmetered_loads(self, flows: Sequence[Flow]) -> dict[str, complex]:
        """The consumption of each unmetered bus, as the mean over these states."""
        mean = np.mean([flow.loads_kva for flow in flows], axis=0)
        metered = {device.bus for device in self.campaign.devices}
        return {
            bus: complex(mean[connections].sum())
            for bus, connections in self._loads_by_bus.items()
            if bus not in metered
        }

    def _outputs(self, setpoints: Setpoints) -> ComplexArray:
        inverters = self.campaign.inverters
        outputs = [setpoints[x.id] if x.id in setpoints else self.nominal_kva(x) for x in inverters]
        return np.array(outputs, dtype=complex)


def _network(campaign: Campaign) -> Network:
    grid = campaign.grid
    return BalancedNetwork(grid) if grid.balanced else ScriptedNetwork(grid, campaign.feeder)
