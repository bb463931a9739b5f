"""The feeder at any one moment of the period: its expected state, and many draws around it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.network import SMALLEST_SCALE, Network, Settings
from orchestrator.grid.powerflow import Flow, Injections, solve
from orchestrator.grid.sensitivity import Parameters, Sensitivity
from orchestrator.probing.design.anticipation import Anticipation
from orchestrator.probing.dispatch.controls import Controls, LastKnown
from orchestrator.probing.dispatch.ports import FeederPorts
from orchestrator.probing.dispatch.regulators import Regulators, taps_within_bands
from orchestrator.probing.dispatch.sampling import Sampler
from orchestrator.probing.dispatch.skewed import skewed_kw
from orchestrator.probing.estimation.results import Estimate

TOLERANCE_PU = 1e-6
TAP_CORRECTIONS = 4
IMPEDANCE_SAMPLES = 64  # each costs a solve at every corner; their part of a sigma is good to 9%


class StateChanges(NamedTuple):
    """Columns of changes of state, as `extension @ reduced`: far smaller than their product."""

    extension: sparse.csr_array
    reduced: RealArray  # on the feeder's skeleton

    def real_parts(self, rows: sparse.csr_array | ComplexArray) -> RealArray:
        """Of `rows @ changes`."""
        return np.asarray((rows @ self.extension).real @ self.reduced)

    def whole(self) -> ComplexArray:
        return np.asarray(self.extension @ self.reduced)


class Scenarios:
    """The expected state is a full power flow, and each draw is linear around it.

    The draws are the same for every setting of the inverters, so that two can be compared.
    """

    def __init__(
        self,
        campaign: Campaign,
        anticipation: Anticipation,
        known: LastKnown,
        idle_kva: ComplexArray,
    ) -> None:
        self.campaign, self.ports = campaign, (ports := FeederPorts.of(campaign))
        self.idle_kva = idle_kva
        """Each inverter's output with no active power."""
        parameters, sampler = ports.parameters, Sampler(campaign.envelopes.confidence)
        controls = Controls(campaign, ports.connections.layout, known, sampler)
        self.bias_sigma_pu = controls.bias_sigma_pu
        self.idle = self._idle_flow(anticipation, known.estimate, controls)
        self.sensitivity = Sensitivity(parameters, self.idle)

        mixing = sampler.normal(anticipation.load_errors_kva.shape[1])
        self.mixing = mixing[:IMPEDANCE_SAMPLES] * (len(mixing) / IMPEDANCE_SAMPLES) ** 0.5
        """Takes the samples of the impedances' errors to the draws."""
        changes, loads = np.zeros((parameters.count, sampler.count)), len(campaign.grid.loads)
        changes[parameters.p[:loads]] = -_load_departures_kw(campaign, anticipation, mixing)
        changes[parameters.q[:loads]] = -anticipation.load_errors_kva.imag @ mixing
        changes[parameters.source] = controls.source_error + controls.source_change
        changes[parameters.capacitors] = controls.capacitor_changes
        self.supply_errors = StateChanges(
            *self.sensitivity.reduced_response(ports.skeleton, changes)
        )
        """Each draw's change of state from the loads, the source and the capacitors."""
        samples = anticipation.impedance_errors[:, :IMPEDANCE_SAMPLES]
        self._of_impedances = np.zeros((parameters.count, IMPEDANCE_SAMPLES))
        self._of_impedances[parameters.impedances] = samples
        self.idle_impedance_errors = self.impedance_errors(self.sensitivity)

        unit_steps = np.zeros((parameters.count, 1 + len(parameters.taps)))
        unit_steps[[*parameters.source, *parameters.taps]] = np.eye(1 + len(parameters.taps))
        per_source, self.per_tap = np.hsplit(self.sensitivity.response(unit_steps), [1])
        self.regulators = regulators = Regulators(self.idle, self.per_tap, controls, sampler)
        by_source = regulators.rises(per_source)
        misjudged = by_source * controls.source_error
        regulators.settle(
            by_source,
            changing=self.supply_errors.real_parts(regulators.to_rises) - misjudged,
            lasting=regulators.rises(self.idle_impedance_errors) @ self.mixing + misjudged,
        )

    def flow(self, outputs_kva: ComplexArray) -> Flow:
        """With the inverters (rows) at each column of outputs. Raises `PowerFlowError`."""
        power = self._loads.power_kva + self.ports.into_ports @ outputs_kva
        injections = replace(self._loads, power_kva=power)
        return solve(self.network, self.ports.connections, injections, tolerance_pu=TOLERANCE_PU)

    def response(self, step_kva: complex) -> ComplexArray:
        """The linear change of state from idle, for this step by each inverter in turn."""
        parameters, added = self.ports.parameters, self.ports.into_ports * complex(step_kva)
        changes = np.zeros((parameters.count, added.shape[1]))
        changes[parameters.p], changes[parameters.q] = added.real, added.imag
        return self.sensitivity.response(changes)

    def impedance_errors(self, sensitivity: Sensitivity) -> ComplexArray:
        """The change of state from the impedances' errors, in the columns that `mixing` takes.

        Like a tap, they move voltages and leave currents as they are.
        """
        return sensitivity.response(self._of_impedances)

    def _idle_flow(
        self, anticipation: Anticipation, estimate: Estimate | None, controls: Controls
    ) -> Flow:
        """With the taps as last known, or as far from there as the expected loads drive them."""
        settings = _settings(self.ports.parameters, anticipation, controls)
        for _ in range(TAP_CORRECTIONS):
            self.network = Network(self.ports.connections.layout, settings)
            self._loads = self._load_injections(anticipation, estimate, controls.source_scale)
            idle = self.flow(self.idle_kva[:, None])
            if (ratios := taps_within_bands(idle, controls)) is None:
                break
            settings = replace(settings, tap_ratios=ratios)
        return idle

    def _load_injections(
        self, anticipation: Anticipation, estimate: Estimate | None, source_scale: float
    ) -> Injections:
        feeder, uncertainty = self.campaign.grid, self.campaign.uncertainty
        connections, loads = self.ports.connections, len(feeder.loads)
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


def _settings(parameters: Parameters, anticipation: Anticipation, controls: Controls) -> Settings:
    scales = np.zeros(parameters.count)
    scales[parameters.impedances] = np.maximum(anticipation.impedance_scales, SMALLEST_SCALE)
    return Settings(
        r_scales=scales[parameters.line_r],
        x_scales=scales[parameters.line_x],
        tap_ratios=controls.tap_ratios,
        capacitor_states=controls.capacitor_states,
        transformer_r_scales=scales[parameters.transformer_r],
        transformer_x_scales=scales[parameters.transformer_x],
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
