"""The ways to improve a placement, and a quick guess at which of each kind is worth most.

A guess takes an upgrade as a few new readings of quantities whose deviations are known, and asks
how much of the loads' variance goes with those.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Meter
from orchestrator.grid.feeder import GROUND, RealArray
from orchestrator.probing.estimation.expected import Expectation
from orchestrator.probing.situation import Situation

Kind = Literal["meter", "site meter", "flow meter", "calibration"]
CALIBRATED = 0.1
"""The share of a sensor's bias and gain error that is left once it has been calibrated."""
LASTING_ERRORS = "u_bias_pu", "theta_bias_deg", "power_gain"
LEAST_SIGMA = 1e-8


@dataclass(frozen=True)
class Upgrade:
    """A new meter at `bus`, on `line` if it reads a flow; or the calibration of `device`."""

    kind: Kind
    bus: str
    line: str | None = None
    device: str | None = None

    def applied_to(self, campaign: Campaign) -> Campaign:
        if self.kind != "calibration":
            meter = Meter(id=f"advised-{len(campaign.meters)}", bus=self.bus, line=self.line)
            if self.line:
                meter = meter.model_copy(update={"phases": _phases_of(campaign, meter)})
            return campaign.model_copy(update={"meters": (*campaign.meters, meter)})
        changed = {
            key: tuple(_calibrated(campaign, x) if x.id == self.device else x for x in devices)
            for key, devices in (("meters", campaign.meters), ("inverters", campaign.inverters))
        }
        return campaign.model_copy(update=changed)


class Guesses:
    """Deviations are those left by today's readings, with a column for each draw."""

    def __init__(self, situation: Situation, expected: Expectation) -> None:
        self._situation, self._expected = situation, expected
        self._moved = expected.errors()
        self._loads = expected.by_bus(self._moved)
        stacked = np.vstack(list(self._loads.values()))
        self._square = stacked.T @ stacked
        self._root_slots = len(expected.model.measured) ** 0.5

    def ranked(self, kind: Kind) -> list[Upgrade]:
        """The most promising first."""
        others = {"flow meter": self._flow_meters, "calibration": self._calibrations}
        guessed = others[kind]() if kind in others else self._meters(kind)
        return [upgrade for _, upgrade in sorted(guessed, key=lambda each: -each[0])]

    def _meters(self, kind: Kind) -> Iterator[tuple[float, Upgrade]]:
        """At each bus that has none. A meter beside an inverter's own reading is a site meter."""
        campaign, placement = self._situation.campaign, self._situation.placement
        sensors, to_ports = campaign.uncertainty, placement.voltage_matrix
        voltages = (to_ports @ self._moved.state) / (to_ports @ self._expected.flow.state[:, :1])
        u_sigma = np.hypot(sensors.u_bias_pu, sensors.u_noise_pu / self._root_slots)
        theta_sigma = np.radians(sensors.theta_noise_deg) / self._root_slots
        taken = {device.bus for device in campaign.devices if device.reads_net}
        sites = {device.bus for device in campaign.devices if device.reads == "output"}
        ports: dict[str, list[int]] = {}
        for row, port in enumerate(placement.voltage_ports):
            if port.bus not in taken and (port.bus in sites) == (kind == "site meter"):
                ports.setdefault(port.bus, []).append(row)
        for bus, rows in ports.items():
            read = [(voltages[rows].real, u_sigma)]
            read += [(voltages[rows].imag, theta_sigma)] * (campaign.data == "phasor")
            read += [(self._loads[bus], sensors.power_noise_kw)] if bus in self._loads else []
            yield self._removed(read), Upgrade(kind, bus)

    def _flow_meters(self) -> Iterator[tuple[float, Upgrade]]:
        """On each line that has none and feeds an unknown load. It reads the sum beyond it."""
        campaign = self._situation.campaign
        taken = {device.line for device in campaign.devices}
        beyond = dict(self._loads)
        for bus, upstream, line in _towards_the_source(campaign):
            if bus in beyond:
                flow = beyond.pop(bus)
                beyond[upstream] = beyond.get(upstream, 0) + flow
                if line and line not in taken:
                    removed = self._removed([(flow, campaign.uncertainty.power_noise_kw)])
                    yield removed, Upgrade("flow meter", upstream, line=line)

    def _calibrations(self) -> Iterator[tuple[float, Upgrade]]:
        model, placement = self._expected.model, self._situation.placement
        entries = np.append(model.x.channel_errors, model.x.input_gain_p)
        points = np.append(placement.channels.point, placement.inputs)
        ids = np.array([placement.point_devices[point].id for point in points])
        for device in self._situation.present:
            own = entries[ids == device.id]
            sigmas = CALIBRATED * model.prior.sigmas[own]
            if sigmas.any():
                errors = self._moved.x[own] / np.maximum(sigmas, LEAST_SIGMA)[:, None]
                upgrade = Upgrade("calibration", device.bus, device=device.id)
                yield self._removed([(errors, 1.0)]), upgrade

    def _removed(self, readings: list[tuple[RealArray, float]]) -> float:
        """The loads' variance that goes with these readings, each a deviation and its noise."""
        whitened = np.vstack([part / max(sigma, LEAST_SIGMA) for part, sigma in readings])
        _, strengths, seen = np.linalg.svd(whitened, full_matrices=False)
        shares = strengths**2 / (1 + strengths**2)
        return float(shares @ (seen @ self._square * seen).sum(axis=1))


def _towards_the_source(campaign: Campaign) -> Iterator[tuple[str, str, str | None]]:
    """Along a spanning tree, from its leaves: each bus, the next one, and any line between."""
    feeder = campaign.grid
    buses, bus_of = np.unique([node.bus for node in feeder.nodes], return_inverse=True)
    lines: dict[tuple[int, int], str | None] = {}
    branches = [(None, unit.nodes) for unit in feeder.transformers if unit.closed]
    for name, nodes in [*branches, *((x.name, x.nodes) for x in feeder.lines if x.closed)]:
        first, *others = dict.fromkeys(int(bus_of[node]) for node in nodes if node != GROUND)
        lines.update({ends: name for other in others for ends in ((first, other), (other, first))})
    joins = sparse.csr_array((np.ones(len(lines)), np.transpose(list(lines))), (len(buses),) * 2)
    order, upstream = breadth_first_order(joins, bus_of[feeder.source.nodes[0]])
    for bus in order[:0:-1].tolist():
        yield str(buses[bus]), str(buses[upstream[bus]]), lines[upstream[bus], bus]


def _phases_of(campaign: Campaign, meter: Meter) -> tuple[str, ...]:
    line = next(line for line in campaign.grid.lines if line.name == meter.line)
    nodes = campaign.grid.phase_nodes[meter.bus]
    return tuple(phase for phase, node in nodes.items() if phase and node in line.nodes)


def _calibrated(campaign: Campaign, device: Meter) -> Meter:
    figures = {key: getattr(device, key) for key in LASTING_ERRORS}
    return device.model_copy(
        update={
            key: CALIBRATED * (getattr(campaign.uncertainty, key) if own is None else own)
            for key, own in figures.items()
        }
    )
