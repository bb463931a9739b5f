"""The feeder as one cycle's estimate found it, in the terms that a power flow tool needs."""

import cmath
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import combinations

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Meter
from orchestrator.errors import GridprobeError
from orchestrator.grid.feeder import GROUND, Feeder, Line, Transformer
from orchestrator.grid.ports import load_port, voltage_ports
from orchestrator.grid.switching import with_state
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.present import in_state
from orchestrator.service.report import CycleReport

MEANING = (
    "Powers are constant, at their means over the probe. Lines, taps, capacitors and the source "
    "voltage are as estimated, and controls are frozen."
)


@dataclass(frozen=True)
class Draw:
    """Consumption between two nodes, or from one to ground."""

    node: int
    return_node: int
    kva: complex
    inverter: str | None = None
    """Set where this is that inverter's output, with its sign turned."""


@dataclass(frozen=True)
class OperatingPoint:
    """The feeder and its loads as one cycle estimated them."""

    filed: Feeder
    feeder: Feeder
    """With the cycle's taps and switches; its lines, source and capacitors are not yet scaled."""
    estimate: Estimate
    draws: tuple[Draw, ...]
    capacitor_shares: Mapping[str, float]
    """How much of each shunt is in: 0 to 1."""

    @classmethod
    def of(cls, campaign: Campaign, report: CycleReport) -> "OperatingPoint":
        estimate = report.estimate
        if not (estimate and report.has_estimate):
            raise GridprobeError(f"{report.cycle_id} gave no estimate: {report.reason}")
        feeder = in_state(campaign, report.state).grid
        feeder = with_state(
            feeder,
            taps={each.name: each.value for each in estimate.controls if each.kind == "tap"},
            switches={c.name: bool(c.value) for c in estimate.controls if c.kind == "switch"},
        )
        shares = {shunt.name: float(shunt.closed) for shunt in feeder.shunts}
        shares |= {c.name: c.value for c in estimate.controls if c.kind == "capacitor"}
        draws = (*_unmetered(feeder, estimate), *_metered(campaign, feeder, estimate, report))
        return cls(campaign.grid, feeder, estimate, draws, shares)

    def as_fitted(self, line: Line) -> Line:
        r_scale, x_scale = self.estimate.line_scales.get(line.name, (1.0, 1.0))
        impedance = line.impedance.real * r_scale + 1j * line.impedance.imag * x_scale
        return replace(line, impedance=impedance.astype(complex))

    def miss_pu(self, solved_pu: Mapping[int, complex]) -> float:
        """The furthest that a tool's voltage magnitudes, at its nodes, lie from the estimate's."""
        estimated = {(each.bus, each.phase): each.u_pu for each in self.estimate.voltages}
        solved = {
            (port.bus, port.phase): sum(w * solved_pu[node] for node, w in port.weights.items())
            for port in voltage_ports(self.feeder)
            if port.weights.keys() <= solved_pu.keys()
        }
        return max((abs(abs(u) - estimated[key]) for key, u in solved.items()), default=math.inf)


@dataclass(frozen=True)
class Network:
    """A file for another tool, already solved once in that tool."""

    text: str
    miss_pu: float


@dataclass(frozen=True)
class TwoWinding:
    """A balanced branch as an ideal ratio at its first end, an impedance, and two shunts."""

    ratio: float
    shift_deg: float
    impedance: complex
    shunts: tuple[complex, complex]

    @classmethod
    def of(cls, unit: Transformer) -> "TwoWinding":
        (first, forward), (backward, second) = unit.admittance.tolist()
        shift = cmath.phase(forward / backward) / 2
        mutual = -forward * cmath.rect(1, -shift)
        if (mutual / first).real < 0:  # a shift beyond 90 degrees
            shift, mutual = shift + math.pi, -mutual
        ratio = abs(mutual / first)
        series = mutual * ratio
        shunts = first - series / ratio**2, second - series
        return cls(ratio, math.degrees(shift), 1 / series, shunts)


def _unmetered(feeder: Feeder, estimate: Estimate) -> Iterator[Draw]:
    connections = {(x.bus, load_port(feeder, x).phase): x for x in feeder.loads}
    for load in estimate.loads:
        of_silent_inverter = {}
        for part in load.phases:
            kva = complex(part.p_kw, part.q_kvar)
            if filed := connections.get((load.bus, part.phase)):
                yield Draw(filed.node, filed.return_node, kva)
            else:
                of_silent_inverter[part.phase] = kva
        yield from _at_device(feeder, estimate, load.bus, of_silent_inverter)


def _metered(
    campaign: Campaign, feeder: Feeder, estimate: Estimate, report: CycleReport
) -> Iterator[Draw]:
    """Each inverter at its setpoints, and as a load whatever else the devices of its bus read."""
    consumed: dict[str, dict[str, complex]] = defaultdict(lambda: defaultdict(complex))
    for each in estimate.injections:
        consumed[each.bus][each.phase] -= complex(each.p_kw, each.q_kvar)
    slots, heard = {reading.slot for reading in report.readings}, report.heard
    site_metered = {
        (device.bus, phase)
        for device in campaign.devices
        if device.reads_net and device.id in heard
        for phase in _phases(feeder, device)
    }
    inverters = {inverter.id: inverter for inverter in campaign.inverters}
    for schedule in report.plan.schedules if report.plan else ():
        inverter, at_bus = inverters[schedule.id], consumed[schedule.bus]
        phases = _phases(feeder, inverter)
        mean_kva = sum(schedule.setpoints[slot - 1].kva for slot in slots) / len(slots)
        # On a phase that nobody read, its output has passed for load.
        outputs = {
            phase: -mean_kva / len(phases)
            for phase in phases
            if phase in at_bus and (not inverter.reads_net or (inverter.bus, phase) in site_metered)
        }
        for draw in _at_device(feeder, estimate, inverter.bus, outputs):
            yield replace(draw, inverter=inverter.id)
        for phase, kva in outputs.items():
            at_bus[phase] -= kva
    for bus, rest in consumed.items():
        yield from _at_device(feeder, estimate, bus, rest)


def _phases(feeder: Feeder, device: Meter) -> Collection[str]:
    return device.phases or feeder.phase_nodes.get(device.bus, {}).keys()


def _at_device(
    feeder: Feeder, estimate: Estimate, bus: str, consumed_kva: Mapping[str, complex]
) -> Iterator[Draw]:
    """Power against a star point has no element in other tools, so it becomes a delta."""
    if not consumed_kva:
        return
    nodes = feeder.phase_nodes[bus]
    if not (bus in feeder.three_wire_buses and len(nodes) > 1):
        neutral = feeder.neutral_nodes.get(bus, GROUND)
        yield from (Draw(nodes[phase], neutral, kva) for phase, kva in consumed_kva.items())
        return
    at_bus = (each for each in estimate.voltages if each.bus == bus)
    voltages = {each.phase: cmath.rect(each.u_pu, math.radians(each.theta_deg)) for each in at_bus}
    drawn = {phase: consumed_kva.get(phase, 0) / voltages[phase] for phase in nodes}
    for one, other in combinations(nodes, 2):
        kva = (voltages[one] - voltages[other]) * (drawn[one] - drawn[other]) / len(nodes)
        yield Draw(nodes[one], nodes[other], kva)
