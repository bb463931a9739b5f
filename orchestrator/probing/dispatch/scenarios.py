"""The feeder at any one moment of the period: its expected state, and many draws around it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.network import SMALLEST_SCALE, Network, Settings
from orchestrator.grid.ports import load_port
from orchestrator.grid.powerflow import Connections, Flow, Injections, solve
from orchestrator.grid.sensitivity import Causes, Sensitivity
from orchestrator.probing.design.anticipation import Anticipation
from orchestrator.probing.design.monitored import MonitoredQuantities
from orchestrator.probing.dispatch.controls import Controls
from orchestrator.probing.dispatch.skewed import skewed_kw
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.inverter_ports import inverter_ports
from orchestrator.probing.placement import Placement

TOLERANCE_PU = 1e-7
FEWEST_DRAWS = 400
DRAWS_IN_TAIL = 20


@dataclass(frozen=True)
class Wiring:
    """The feeder's ports: the loads', and then the inverters'."""

    connections: Connections
    causes: Causes
    watch: MonitoredQuantities
    into_ports: RealArray  # takes the inverters' outputs to the power into each port

    @classmethod
    def of(cls, campaign: Campaign) -> "Wiring":
        feeder, layout = campaign.grid, Placement.of(campaign).layout
        owned = [inverter_ports(campaign, inverter) for inverter in campaign.inverters]
        ports = [*(load_port(feeder, load) for load in feeder.loads), *chain(*owned)]
        connections = Connections(layout, ports)
        counts = np.array([len(each) for each in owned], dtype=np.intp)
        shares = np.repeat(np.diag(1 / counts), counts, axis=0)
        into_ports = np.vstack([np.zeros((len(feeder.loads), len(owned))), shares])
        return cls(
            connections,
            Causes(connections, with_lines=True),
            MonitoredQuantities(layout),
            into_ports,
        )


class Scenarios:
    """The expected state is a full power flow, and each draw is linear around it.

    The draws are the same for every setting of the inverters, so that two can be compared.
    """

    def __init__(
        self,
        campaign: Campaign,
        anticipation: Anticipation,
        estimate: Estimate | None,
        age_h: float,
        idle_kva: ComplexArray,
    ) -> None:
        self.campaign, self.wiring = campaign, (wiring := Wiring.of(campaign))
        self.idle_kva = idle_kva
        """Each inverter's output with no active power."""
        causes, layout = wiring.causes, wiring.connections.layout
        controls = Controls.of(campaign, layout, estimate, age_h)
        self.network = Network(layout, _settings(causes, anticipation, controls))
        self._loads = self._load_injections(anticipation, estimate, controls.source_scale)
        self.idle = self.flow(idle_kva[:, None])
        self.sensitivity = Sensitivity(causes, self.idle)

        count = max(FEWEST_DRAWS, round(DRAWS_IN_TAIL / (1 - campaign.envelopes.confidence)))
        columns = anticipation.load_errors_kva.shape[1]
        normal = np.random.default_rng(0).standard_normal((columns + len(controls.sigmas), count))
        normal -= normal.mean(axis=1, keepdims=True)
        normal /= normal.std(axis=1, keepdims=True)
        mixing, control_errors = normal[:columns], controls.sigmas[:, None] * normal[columns:]
        loads = len(campaign.grid.loads)
        self._of_supply, self._of_network = np.zeros((2, causes.count, count))
        self._of_supply[causes.p[:loads]] = -_load_departures_kw(campaign, anticipation, mixing)
        self._of_supply[causes.q[:loads]] = -anticipation.load_errors_kva.imag @ mixing
        self._of_supply[causes.source] = control_errors[:1]
        self._of_supply[causes.capacitors] = control_errors[1 + len(causes.taps) :]
        self._of_network[causes.taps] = control_errors[1 : 1 + len(causes.taps)]
        self._of_network[causes.impedances] = anticipation.impedance_errors @ mixing

    def flow(self, outputs_kva: ComplexArray) -> Flow:
        """With the inverters (rows) at each column of outputs. Raises `PowerFlowError`."""
        power = self._loads.power_kva + self.wiring.into_ports @ outputs_kva
        injections = replace(self._loads, power_kva=power)
        return solve(self.network, self.wiring.connections, injections, tolerance_pu=TOLERANCE_PU)

    def response(
        self, step_kva: complex, flow: Flow | None = None, column: int = 0
    ) -> ComplexArray:
        """The linear change of state for this step by each inverter in turn; by default at idle."""
        causes, added = self.wiring.causes, self.wiring.into_ports * complex(step_kva)
        changes = np.zeros((causes.count, added.shape[1]))
        changes[causes.p], changes[causes.q] = added.real, added.imag
        return (Sensitivity(causes, flow, column) if flow else self.sensitivity).response(changes)

    @cached_property
    def supply_errors(self) -> ComplexArray:
        """Each draw's change of state from the loads, the source and the capacitors."""
        return np.ascontiguousarray(self.sensitivity.response(self._of_supply))

    def network_errors(self, flow: Flow) -> ComplexArray:
        """And from the impedances and taps, which move voltages and leave currents as they are."""
        return Sensitivity(self.wiring.causes, flow).response(self._of_network)

    def network_errors_of(self, adjoints: RealArray, flow: Flow, column: int) -> RealArray:
        """The same for a few outputs, by their adjoints at idle, which saves a solve per draw."""
        causes = self.wiring.causes
        uncertain = np.concatenate([causes.taps, causes.impedances])
        gradients = Sensitivity(causes, flow, column).currents[uncertain] @ adjoints
        errors: RealArray = gradients.T @ self._of_network[uncertain]
        return errors

    def _load_injections(
        self, anticipation: Anticipation, estimate: Estimate | None, source_scale: float
    ) -> Injections:
        feeder, uncertainty = self.campaign.grid, self.campaign.uncertainty
        connections, loads = self.wiring.connections, len(feeder.loads)
        power = np.zeros((len(connections.ports), 1), dtype=complex)
        power[:loads, 0] = -anticipation.loads_kva
        consumes = np.zeros(len(power))
        consumes[:loads] = [not load.generates_only for load in feeder.loads]
        found = estimate and estimate.exponent
        kp, kq = (found.p, found.q) if found else [uncertainty.load_exponent] * 2
        exponents = kp * consumes, kq * consumes
        if not uncertainty.stated:  # a learned load is what it draws at its usual voltage
            constant = Injections(power, None, source_scale)
            u_pu = solve(self.network, connections, constant, tolerance_pu=1e-4).port_u_pu
            power = Injections(power, exponents).at(1 / u_pu)
        return Injections(power, exponents, source_scale)


def _settings(causes: Causes, anticipation: Anticipation, controls: Controls) -> Settings:
    scales = np.zeros(causes.count)
    scales[causes.impedances] = np.maximum(anticipation.impedance_scales, SMALLEST_SCALE)
    return Settings(
        r_scales=scales[causes.line_r],
        x_scales=scales[causes.line_x],
        tap_ratios=controls.tap_ratios,
        capacitor_states=controls.capacitor_states,
        transformer_r_scales=scales[causes.transformer_r],
        transformer_x_scales=scales[causes.transformer_x],
    )


def _load_departures_kw(
    campaign: Campaign, anticipation: Anticipation, mixing: RealArray
) -> RealArray:
    """A load can rise far above its mean, and cannot fall far below it."""
    mean_kw, errors_kw = anticipation.loads_kva.real, anticipation.load_errors_kva.real
    sigma_kw = np.linalg.norm(errors_kw, axis=1)
    scores = errors_kw @ mixing / np.maximum(sigma_kw, 1e-12)[:, None]
    positive = np.array([x.bus in anticipation.consumers for x in campaign.grid.loads], dtype=bool)
    return skewed_kw(mean_kw, sigma_kw, positive, scores) - mean_kw[:, None]
