"""The range of conditions that a plan must be safe in, and the feeder at its corners."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orchestrator.campaign.model import Campaign
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.grid.network import SMALLEST_SCALE, Layout, Network, Settings
from orchestrator.grid.ports import load_port
from orchestrator.grid.powerflow import Connections, Flow, Injections, solve
from orchestrator.grid.sensitivity import Parameters, Sensitivity
from orchestrator.probing.design.controls import (
    likeliest_changes,
    regulated_voltages,
    voltage_targets,
)
from orchestrator.probing.design.live_voltages import LiveVoltages
from orchestrator.probing.design.monitored import MonitoredQuantities
from orchestrator.probing.design.operating_point import OperatingPoint, operating_point_of
from orchestrator.probing.inverter_ports import inverter_ports
from orchestrator.probing.situation import Situation

COLLAPSE_PU = 0.7  # a feeder is not in service with a voltage below this
HOPELESS_PU = 0.65  # a power flow that passes this on its way will not end above that
HOPELESS_LINEAR_PU = 0.55  # nor one that is this low to first order
STRIDES = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16)
TOLERANCE_PU, ROUGH_PU = 1e-6, 3e-4
PORTS_AT_ONCE = 256
LIVE_SOURCE_SIGMA_PU = 0.0075  # what is left of its error once the inverters have been read

# The side of the range taken by p and q consumed, the source, r, x and the load exponent.
CORNERS = (
    (+1, +1, -1, +1, +1, -1),  # the lowest and most sensitive voltages
    (+1, +1, -1, +1, -1, -1),  # these two upset any balance between a probe's p and q
    (+1, +1, -1, -1, +1, -1),
    (-1, -1, +1, -1, -1, +1),  # the least sensitive voltages
    (-1, -1, +1, +1, +1, -1),  # the highest voltages under export
    (-1, -1, -1, +1, +1, -1),  # the other four are for the largest currents
    (+1, -1, -1, +1, +1, -1),
    (-1, +1, -1, +1, +1, -1),
    (+1, +1, +1, -1, -1, +1),
)


class VoltageRange(NamedTuple):
    """Of monitored ports, with no probe."""

    lowest_pu: RealArray
    highest_pu: RealArray


@dataclass(frozen=True)
class Corner:
    """The feeder, solved and linearised at one point of the range."""

    flow: Flow
    to_currents: sparse.csr_array  # from a state to the rated currents
    by_inverter: tuple[sparse.csr_array, RealArray]
    """Two factors of the state's change for 1 kW from each inverter, then for 1 kvar."""
    changes: RealArray  # of each parameter, from the expected feeder
    reach: float  # 1, unless the feeder collapses before the corner


class OperatingRange:
    """A box around the expected feeder: every load, line and the source, each on its own."""

    def __init__(self, situation: Situation) -> None:
        campaign = situation.campaign
        self.limits = campaign.limits
        loads, layout = len(campaign.grid.loads), Layout.of(situation.campaign.grid)
        ports = [load_port(campaign.grid, load) for load in campaign.grid.loads]
        owned = [inverter_ports(campaign, inverter) for inverter in campaign.inverters]
        self.connections = Connections(layout, [*ports, *chain(*owned)])
        self.parameters = Parameters(self.connections, with_lines=True)
        self.monitored = MonitoredQuantities(layout)
        self.live = LiveVoltages.of(situation, self.monitored)
        counts = np.array([len(each) for each in owned], dtype=np.intp)
        shares = np.repeat(np.diag(1 / counts), counts, axis=0)
        self.into_ports: RealArray = np.vstack([np.zeros((loads, len(owned))), shares])
        """Takes the inverters' outputs to the power into each port."""
        self._skeleton = self.parameters.skeleton(
            self.connections.weights[loads:].indices.astype(np.intp)
        )
        self._shares = sparse.csr_array(self.into_ports)
        self._unit_steps = sparse.block_diag([self._shares] * 2, "csr")

        self.point = point = operating_point_of(situation, layout)
        outputs, unsure_kw = _outputs(situation)
        self._power = self.into_ports @ outputs
        self._power[:loads] = -point.loads_kva
        uncertainty, sigmas = campaign.uncertainty, campaign.limits.model_sigmas
        consumes = np.zeros(len(self._power))
        consumes[:loads] = [not load.generates_only for load in campaign.grid.loads]
        self._exponents = uncertainty.load_exponent * consumes
        self._exponent_range = sigmas * uncertainty.load_exponent_sigma * consumes

        self.widths = _half_widths(campaign, self.parameters, layout, point)
        self.widths[self.parameters.p] += self.into_ports @ unsure_kw

        self._centre = np.zeros(self.parameters.count)
        self._centre[self.parameters.source] = 1.0
        self._centre[self.parameters.taps] = layout.tap_ratios
        self._centre[self.parameters.impedances] = point.impedance_scales
        self._solve_expected()
        if point.learned:
            self._settle_controls(uncertainty.source_error_pu, sigmas)
        self.expected = self._corner(self._flow, np.zeros(self.parameters.count), reach=1.0)
        self.corners = self._corners()

    def widen_source(self, by_pu: float) -> None:
        self.widths[self.parameters.source] += by_pu
        self.corners = self._corners()

    def voltage_range(self, ports: IndexArray) -> VoltageRange:
        """The lowest and highest voltage of these monitored ports, with no probe.

        The linear extreme over the box, widened by the most curvature that any corner shows.
        """
        spread = np.concatenate(
            [
                self.widths @ np.abs(self._gradients(chunk))
                for chunk in np.array_split(ports, 1 + len(ports) // PORTS_AT_ONCE)
            ]
        )
        changes = np.column_stack([corner.changes for corner in self.corners])
        linear = self.rise_pu(changes)
        curvature = (self.corner_u_pu - self.u_pu[:, None] - linear)[ports]
        centre = self.u_pu[ports]
        return VoltageRange(
            centre - spread + curvature.min(axis=1, initial=0.0),
            centre + spread + curvature.max(axis=1, initial=0.0),
        )

    def by_controls_pu(self) -> RealArray:
        """How far the unreported taps and capacitors may move each monitored voltage."""
        controls = np.append(self.parameters.taps, self.parameters.capacitors)
        changes = np.zeros((self.parameters.count, len(controls)))
        changes[controls] = np.diag(self.widths[controls])
        return np.asarray(abs(self.rise_pu(changes)).sum(axis=1))

    def capacitor_responses(self) -> ComplexArray:
        """The change of state when each unreported capacitor switches."""
        changes = np.zeros((self.parameters.count, len(self.parameters.capacitors)))
        changes[self.parameters.capacitors] = np.eye(changes.shape[1])
        return self._sensitivity.response(changes)

    @cached_property
    def regulated(self) -> tuple[IndexArray, RealArray]:
        """The monitored ports that regulators hold, and at which voltages."""
        return regulated_voltages(self.monitored, self.connections)

    @property
    def corner_u_pu(self) -> RealArray:
        return self.monitored.u_pu(np.hstack([corner.flow.state for corner in self.corners]))

    def rise_pu(self, changes: RealArray) -> RealArray:
        """The linear change of each monitored voltage, for each column of parameters' changes."""
        state_changes = self._sensitivity.response(changes)
        return np.asarray((self.to_rises(self.expected) @ state_changes).real)

    def to_rises(self, corner: Corner) -> sparse.csr_array:
        """The real part of its product with a change of state is each voltage's rise."""
        to_voltages = self.monitored.to_voltages
        return (
            sparse.diags_array(np.sign(to_voltages @ corner.flow.state[:, 0]).conj()) @ to_voltages
        )

    def probed(self, corner: Corner, probes: ComplexArray) -> ComplexArray:
        """The state with each row of `probes` added to the inverters' outputs."""
        flow, (extension, reduced) = corner.flow, corner.by_inverter
        power = flow.injections.power_kva + self._shares @ probes.T
        added = reduced @ np.hstack([probes.real, probes.imag]).T
        start = flow.port_voltages + self.connections.weights @ extension @ added
        return self._solved(flow.network, replace(flow.injections, power_kva=power), start).state

    def _solve_expected(self) -> None:
        self._flow = flow = self._solved(*self._conditions(np.zeros(self.parameters.count), 0.0))
        self._sensitivity = Sensitivity(self.parameters, flow)
        self.u_pu = self.monitored.u_pu(flow.state[:, 0])

    def _settle_controls(self, source_sigma_pu: float, sigmas: float) -> None:
        """The file's taps suit the file's loads. Move them, and the source, to suit the present."""
        ports, target_pu, sigmas_pu = voltage_targets(self.regulated, self.live)
        if not ports.size:
            return
        source, taps = self.parameters.source, self.parameters.taps
        controls = np.append(source, taps)
        sensitivities = (self._gradients(ports)[controls] / sigmas_pu).T
        residuals = (target_pu - self.u_pu[ports]) / sigmas_pu
        changes = likeliest_changes(
            sensitivities, residuals, source_sigma_pu * self.live.corroborated
        )
        self._centre[source] += np.clip(changes[0], -self.widths[source], self.widths[source])
        changers = [unit.tap for unit in self.connections.layout.regulators if unit.tap]
        lowest, highest = np.reshape([(x.min_ratio, x.max_ratio) for x in changers], (-1, 2)).T
        self._centre[taps] = ratios = np.clip(self._centre[taps] + changes[1:], lowest, highest)
        self.widths[taps] = np.maximum(highest - ratios, ratios - lowest)
        if self.live.corroborated:
            self.widths[source] = np.minimum(self.widths[source], sigmas * LIVE_SOURCE_SIGMA_PU)
        self._solve_expected()

    def _gradients(self, ports: IndexArray) -> RealArray:
        rows = self.monitored.to_voltages[ports]
        return self._sensitivity.gradients(rows.toarray() * np.sign(rows @ self._flow.state))

    def _corners(self) -> list[Corner]:
        parameters = self.parameters
        sides = []
        for p, q, source, r, x, exponent in CORNERS:
            signs = np.zeros(parameters.count)
            signs[parameters.p], signs[parameters.q], signs[parameters.source] = -p, -q, source
            signs[parameters.line_r], signs[parameters.line_x] = r, x
            signs[parameters.transformer_r], signs[parameters.transformer_x] = r, x
            sides.append((signs, exponent))
        # Load on one phase lifts another, so each phase has a worst pattern of its own.
        for gradient in self._gradients(self._weakest_ports).T:
            signs = -np.sign(gradient)
            signs[parameters.taps] = signs[parameters.capacitors] = 0
            sides.append((signs, -1))
        varies = bool(self._exponent_range.any())
        # Adding zero makes -0.0 the same bytes as 0.0.
        distinct = dict.fromkeys(((x * self.widths + 0.0).tobytes(), k * varies) for x, k in sides)
        return [self._furthest(np.frombuffer(changes), k) for changes, k in distinct]

    @cached_property
    def _weakest_ports(self) -> IndexArray:
        """On each phase, the port that the whole range of load lowers most."""
        loading = np.zeros((self.parameters.count, 1))
        loading[self.parameters.p, 0] = loading[self.parameters.q, 0] = -self.widths[
            self.parameters.q
        ]
        lowered = self.u_pu + self.rise_pu(loading)[:, 0]
        phases = np.array([port.phase for port in self.monitored.ports])
        return np.array(
            [np.where(phases == phase, lowered, np.inf).argmin() for phase in np.unique(phases)]
        )

    def _furthest(self, changes: RealArray, exponent_side: float) -> Corner:
        """The corner, or the last point on the way to it where the feeder is still in service."""
        reach, flow = 0.0, self.expected.flow
        floor_pu = np.where(flow.port_u_pu[:, 0] >= COLLAPSE_PU, HOPELESS_PU, 0.0)
        in_service = self.u_pu >= COLLAPSE_PU
        rises_pu = self.rise_pu(changes[:, None])[:, 0]
        for stride in STRIDES:
            share = reach + stride
            if (self.u_pu + share * rises_pu < HOPELESS_LINEAR_PU)[in_service].any():
                continue
            with suppress(PowerFlowError):
                network, injections = self._conditions(share * changes, share * exponent_side)
                further = solve(
                    network,
                    self.connections,
                    injections,
                    start=flow.port_voltages,
                    tolerance_pu=ROUGH_PU,
                    floor_pu=floor_pu,
                )
                u_pu = self.monitored.u_pu(further.state[:, 0])
                if (u_pu >= COLLAPSE_PU)[in_service].all():
                    reach, flow = share, further
            if reach == 1:
                break
        return self._corner(_made_exact(flow), reach * changes, reach)

    def _corner(self, flow: Flow, changes: RealArray, reach: float) -> Corner:
        by_inverter = Sensitivity(self.parameters, flow).reduced_response(
            self._skeleton, self._unit_steps
        )
        return Corner(flow, self.monitored.to_currents(flow.network), by_inverter, changes, reach)

    def _conditions(self, changes: RealArray, exponent_side: float) -> tuple[Network, Injections]:
        parameters, layout = self.parameters, self.connections.layout
        scales = np.maximum(self._centre + changes, SMALLEST_SCALE)
        settings = Settings(
            r_scales=scales[parameters.line_r],
            x_scales=scales[parameters.line_x],
            tap_ratios=self._centre[parameters.taps],
            transformer_r_scales=scales[parameters.transformer_r],
            transformer_x_scales=scales[parameters.transformer_x],
        )
        exponents = self._exponents + exponent_side * self._exponent_range
        injections = Injections(
            (self._power + changes[parameters.p] + 1j * changes[parameters.q])[:, None],
            (exponents, exponents) if exponents.any() else None,
            scales[parameters.source],
        )
        return Network(layout, settings), injections

    def _solved(
        self, network: Network, injections: Injections, start: ComplexArray | None = None
    ) -> Flow:
        return solve(network, self.connections, injections, start=start, tolerance_pu=TOLERANCE_PU)


def _made_exact(rough: Flow) -> Flow:
    """A flow that is solved exactly, for loads that are off by the rough one's tolerance.

    Near collapse, a hundred more iterations would go into that last part of the loads.
    """
    network, connections, before = rough.network, rough.connections, rough.port_voltages
    flow = solve(network, connections, rough.injections, start=before, tolerance_pu=np.inf)
    drawn = replace(rough.injections, power_kva=rough.port_power_kva * flow.port_voltages / before)
    return replace(flow, injections=replace(drawn, power_kva=drawn.at(1 / flow.port_u_pu)))


def _half_widths(
    campaign: Campaign, parameters: Parameters, layout: Layout, point: OperatingPoint
) -> RealArray:
    """How far each parameter may be from its expected value, the inverters aside."""
    uncertainty, limits = campaign.uncertainty, campaign.limits
    loads, sigmas = len(campaign.grid.loads), limits.model_sigmas
    widths = np.zeros(parameters.count)
    widths[parameters.p[:loads]] = point.load_range_kva.real
    widths[parameters.q[:loads]] = point.load_range_kva.imag
    widths[parameters.source] = sigmas * np.hypot(
        uncertainty.source_error_pu, uncertainty.source_drift_pu
    )
    widths[parameters.impedances] = point.impedance_range
    # A tap or capacitor that is not reported may be in any of its states.
    taps = [unit.tap for unit in layout.regulators if unit.tap]
    widths[parameters.taps] = [max(t.max_ratio - t.ratio, t.ratio - t.min_ratio) for t in taps]
    widths[parameters.capacitors] = 1.0
    return widths


def _outputs(situation: Situation) -> tuple[ComplexArray, RealArray]:
    """Each inverter's nominal output, and how many kW the bus's generation may be off from it."""
    inverters = situation.campaign.inverters
    unknown_kva = np.array([x.kva * (x.id not in situation.capabilities) for x in inverters])
    half_of_pv = unknown_kva * [(inverter.kind == "pv") / 2 for inverter in inverters]
    # A generator that the feeder file has on the same bus may be this very inverter, or another.
    generators = situation.campaign.grid.generators
    filed_kw = [sum(abs(g.p_kw) for g in generators if g.bus == x.bus) for x in inverters]
    return situation.nominal_kva + half_of_pv, unknown_kva - half_of_pv + filed_kw
