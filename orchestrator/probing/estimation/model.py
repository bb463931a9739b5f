"""From the augmented state x to the readings h(x) that they imply: one power flow for each slot."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from orchestrator.grid.feeder import ComplexArray, Mask, RealArray
from orchestrator.grid.network import SMALLEST_SCALE, Network, Settings
from orchestrator.grid.powerflow import TOLERANCE_PU, Flow, Injections, solve
from orchestrator.probing.channels import THETA, P, Q, U
from orchestrator.probing.estimation.augmented_state import NO_GAPS, Gaps
from orchestrator.probing.estimation.disturbances import (
    Disturbances,
    learned_noise,
    stated_noise,
    walks,
)
from orchestrator.probing.estimation.equipment_prior import Suspicions
from orchestrator.probing.estimation.load_prior import LoadPrior
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.steadying import Steadying
from orchestrator.probing.estimation.unknowns import Unknowns, feeder_kva
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.placement import Placement

UNREAD_PU = 0.1  # how far a voltage or an angle that was not read may be from its other slots


class Model:
    """All slots share x. What changes between them at random is noise, and no parameter."""

    def __init__(
        self,
        placement: Placement,
        observations: Observations,
        loads: LoadPrior,
        knowledge: Knowledge,
        suspicions: Suspicions = Suspicions(),  # noqa: B008 - frozen
    ) -> None:
        self.placement, self.observations = placement, observations
        self.loads, self.knowledge = loads, knowledge
        self.stated = placement.uncertainty.stated
        channels = placement.channels
        self._feeder_kva = feeder_kva(placement, loads)
        self._turns_per_unit = (channels.quantity == THETA) / (2 * np.pi)
        # A real voltage transformer errs in its ratio; a stated bias is a constant.
        self._relative = (channels.quantity > THETA) | (
            (channels.quantity == U) & (not self.stated)
        )
        self.measured = observations.values[channels.quantity, :, channels.point].T
        self.present = ~np.isnan(self.measured)
        self.read: Mask = np.logical_or.reduce(self.present)
        """Which channels were read at all. The other slots of those are gaps."""
        self.inputs, self.gaps = self._filled_inputs_and_gaps()
        self.unknowns = unknowns = Unknowns.of(placement, loads, knowledge, suspicions, self.gaps)
        self.x, self.prior, self.recalled = unknowns.x, unknowns.prior, unknowns.recalled

        scale = [1, 1, self._feeder_kva, self._feeder_kva]
        self._tolerance_pu = max((placement.noise.T / scale).min(initial=1e-5) / 30, TOLERANCE_PU)

    def flow(self, x: RealArray, start: ComplexArray | None = None, slack_pu: float = 0.0) -> Flow:
        """Solved finely enough for the sensors, or to `slack_pu` if that is coarser."""
        at, connections, loads = self.x, self.placement.connections, len(self.placement.loads)
        p_kw, q_kvar, kp, kq = x[at.load_p], x[at.load_q], x[at.exponent_p], x[at.exponent_q]
        exponents = None
        if kp.any() or kq.any():
            p_kw, q_kvar = p_kw / self.loads.reference_pu**kp, q_kvar / self.loads.reference_pu**kq
            constant = np.zeros(len(self.placement.inputs))
            exponents = np.append(kp, constant), np.append(kq, constant)
        inputs = self.inputs / (1 + np.array([x[at.input_gain_p], x[at.input_gain_q]]))[:, None]
        inputs[self._input_gaps] = x[at.gaps[: len(self._input_gaps[0])]]
        power = np.empty((len(connections.ports), inputs.shape[1]), dtype=complex)
        power[:loads] = -(p_kw + 1j * q_kvar)[:, None]
        power[loads:] = (inputs[0] + 1j * inputs[1]).T
        injections = Injections(power, exponents, x[at.source[0]])
        tolerance_pu = max(self._tolerance_pu, slack_pu)
        return solve(
            self.network(x), connections, injections, start=start, tolerance_pu=tolerance_pu
        )

    def network(self, x: RealArray) -> Network:
        at, layout = self.x, self.placement.layout
        if self.unknowns.as_filed:
            return layout.as_filed
        parts = at.line_r, at.line_x, at.transformer_r, at.transformer_x
        r, x_, unit_r, unit_x = (np.maximum(x[part], SMALLEST_SCALE) for part in parts)
        return Network(layout, Settings(r, x_, x[at.taps], x[at.capacitors], unit_r, unit_x))

    def predicted(self, x: RealArray, flow: Flow) -> RealArray:
        """h(x), by slot and channel."""
        values = self.placement.channels.values(flow.network, flow.state)
        biased = values + x[self.x.channel_errors] * self._per_bias(values)
        return np.asarray(biased + x[self.x.response_errors] * self._swings(values))

    def residuals(self, x: RealArray, flow: Flow) -> RealArray:
        """z - h(x), by slot and channel; zero for a channel that was never read."""
        residuals = self._filled - self.predicted(x, flow)
        residuals[self._channel_gaps] -= x[self.x.gaps[len(self._input_gaps[0]) :]]
        return np.where(self.read, self._wrapped(residuals), 0.0)

    def expect(self, predicted: RealArray) -> None:
        """Take these for the readings, in a model of a cycle that is only planned."""
        self.measured = np.where(self.present, predicted, np.nan)

    @cached_property
    def steady_inputs(self) -> RealArray:
        """By p or q, slot and input, as `steadied` has them."""
        return self._steadying(self.inputs) if self._steadying else self.inputs

    def steadied(self, flow: Flow) -> Flow:
        """For a Jacobian: without the swings that are only the inputs' noise."""
        if not (self._steadying and self._steadying.acts):
            return flow
        power = flow.injections.power_kva.copy()
        read = power[len(self.placement.loads) :].T
        read.real, read.imag = self._steadying(np.array([read.real, read.imag]))
        return solve(
            flow.network,
            flow.connections,
            replace(flow.injections, power_kva=power),
            start=flow.port_voltages,
            tolerance_pu=self._tolerance_pu,
        )

    def gains(self, flow: Flow) -> RealArray:
        """How far a unit of each entry of x moves its effect, by slot."""
        at, loads = self.x, len(self.placement.loads)
        u_pu = flow.port_u_pu[:loads].T / self.loads.reference_pu
        gains = np.ones((len(u_pu), at.count))
        kp, kq = (k[:loads] for k in flow.injections.exponents or np.zeros((2, loads)))
        gains[:, at.load_p], gains[:, at.load_q] = -(u_pu**kp), -(u_pu**kq)
        per_exponent = flow.port_power_kva[:loads].T * np.log(u_pu)
        gains[:, at.exponent_p], gains[:, at.exponent_q] = per_exponent.real, per_exponent.imag
        gains[:, at.gaps] = self.gaps.slots == np.arange(len(u_pu))[:, None]
        gains[:, at.input_gain_p], gains[:, at.input_gain_q] = -self.steady_inputs
        # As predicted, not as read: a regressor that carried the noise would bias the fit.
        true_values = self.placement.channels.values(flow.network, flow.state)
        gains[:, at.channel_errors] = self._per_bias(true_values)
        gains[:, at.response_errors] = self._swings(true_values)
        return gains

    @cached_property
    def white_noise(self) -> Disturbances:
        if self.stated:
            return stated_noise(self.placement, self.loads)
        swing = self.swing if len(self.measured) > 1 else None
        return learned_noise(self.placement, self.loads, self.knowledge.variances, swing)

    @cached_property
    def walks(self) -> Disturbances | None:
        return None if self.stated else walks(self.placement, self.loads, self.knowledge.variances)

    @cached_property
    def swing(self) -> RealArray:
        """Each channel's variance over the slots. One wild value must not excuse itself."""
        steps = np.diff(np.nan_to_num(np.where(self.read, self.measured, 0.0)), axis=0)
        steps[~(self.present[1:] & self.present[:-1])] = 0
        swing: RealArray = np.median(steps**2, axis=0) if len(steps) else np.zeros(steps.shape[1])
        return swing

    def _per_bias(self, values: RealArray) -> RealArray:
        return np.where(self._relative, values, 1)

    def _swings(self, values: RealArray) -> RealArray | float:
        """About the slots' mean. Only a learned model doubts their size."""
        if self.stated:
            return 0.0
        from_first = self._wrapped(values - values[0])
        return np.asarray(from_first - from_first.mean(axis=0))

    def _wrapped(self, differences: RealArray) -> RealArray:
        return np.asarray(differences - 2 * np.pi * np.rint(differences * self._turns_per_unit))

    @cached_property
    def _steadying(self) -> Steadying | None:
        placement = self.placement
        if self.stated or len(self.measured) == 1 or not placement.inputs.size:
            return None
        scale = max(self.knowledge.variances.scale("power"), 1.0)
        read_kw = self.observations.values[P : Q + 1][:, :, placement.inputs]
        return Steadying(placement, read_kw, placement.noise[P, placement.inputs] * scale**0.5)

    @cached_property
    def _filled(self) -> RealArray:
        """The measured channels, with each one's first value in its gaps."""
        first = self.measured[self.present.argmax(axis=0), np.arange(len(self.read))]
        return np.where(self.present, self.measured, first)

    def _filled_inputs_and_gaps(self) -> tuple[RealArray, Gaps]:
        placement, parameters = self.placement, self.placement.parameters
        inputs = self.observations.values[P : Q + 1][:, :, placement.inputs]
        missing = np.isnan(inputs)
        self._input_gaps = part, slot, port = np.nonzero(missing)
        self._channel_gaps = unread_slot, channel = np.nonzero(~self.present & self.read)
        if not (len(port) or len(channel)):
            return inputs, NO_GAPS
        known = np.where(missing, 0.0, inputs)
        local = placement.local_kva[placement.inputs]
        counts = (~missing).sum(axis=1)
        typical = np.where(
            counts, known.sum(axis=1) / np.maximum(counts, 1), [-local.real, -local.imag]
        )
        reach = placement.reach_kva[placement.inputs] + abs(known).max(axis=(0, 1), initial=0.0)
        effects = np.array([parameters.p, parameters.q])[part, len(placement.loads) + port]
        is_power = placement.channels.quantity[channel] > THETA
        return known, Gaps(
            effects=np.concatenate([effects, parameters.count + channel]),
            slots=np.concatenate([slot, unread_slot]),
            centres=np.concatenate([typical[part, port], np.zeros(len(channel))]),
            sigmas=np.concatenate([reach[port], np.where(is_power, self._feeder_kva, UNREAD_PU)]),
            repeats=self.observations.repeats,
        )
