"""From the unknowns to the readings that they imply, and the slope of that map."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.network import Network, Settings
from orchestrator.grid.powerflow import TOLERANCE_PU, Flow, Injections, solve
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.estimation.calibration import Evidence
from orchestrator.probing.estimation.observations import LOOSE_REFERENCE_DEG, Observations
from orchestrator.probing.estimation.unknowns import Beliefs, Block, Unknowns
from orchestrator.probing.placement import THETA, P, Placement, Q

SMALLEST_LINE_SCALE = 0.02


@dataclass(frozen=True)
class Linearisation:
    """The model's slope at one point, whitened: every row has independent noise of variance 1.

    The Jacobian's rows are each slot's channels, then the evidence of earlier cycles. A reading
    that is missing has a row of zeros.
    """

    jacobian: RealArray  # by row and z
    effects: RealArray  # by slot, effect and whitened channel; effects are causes, then channels
    gains: RealArray  # by slot and z: how far a unit of z moves its effect
    sensitivity: Sensitivity  # of the first slot

    def whiten(self, residuals: RealArray) -> RealArray:
        channels = self.effects.shape[2]
        whitened: RealArray = (residuals[:, None, :] @ self.effects[:, -channels:])[:, 0]
        return whitened


class Model:
    """One power flow per slot, all sharing the same unknowns.

    What changes from slot to slot at random (sensor noise, also on the inputs, and the drift of
    loads and source) is not estimated, but folded into that slot's covariance.
    """

    def __init__(
        self,
        placement: Placement,
        observations: Observations,
        beliefs: Beliefs | None = None,
        evidence: Evidence | None = None,
    ) -> None:
        self.placement, self.observations = placement, observations
        self.beliefs = beliefs or Beliefs()
        self.measured = observations.values[
            placement.channel_quantity, :, placement.channel_point
        ].T
        self.present = ~np.isnan(self.measured)
        self._inputs, gaps = self._inputs_and_gaps()
        self.unknowns = Unknowns(placement, self.beliefs, gaps)
        self.size = len(self.unknowns.free)
        self.evidence = Evidence.none()
        if evidence is not None:
            lasting = self.unknowns.lasting_names()
            self.evidence = evidence.over(lasting)
            self.size += len(self.evidence.names) - len(lasting)
        self._jitter = self._slot_sigmas()
        self._angles = placement.channel_quantity == THETA
        feeder_kva = placement.load_kva.sum() + placement.reach_kva.sum() + 1.0
        finest_pu = (placement.noise.T / [1, 1, feeder_kva, feeder_kva]).min(initial=1e-5)
        self._tolerance_pu = max(finest_pu / 30, TOLERANCE_PU)

    def _inputs_and_gaps(self) -> tuple[RealArray, Block]:
        placement = self.placement
        inputs = self.observations.values[P : Q + 1][:, :, placement.inputs]
        missing = np.isnan(inputs)
        self._gaps = part, _, port = np.nonzero(missing)
        known = np.where(missing, 0.0, inputs)
        local = placement.local_kva[placement.inputs]
        counts = (~missing).sum(axis=1)
        typical = np.where(
            counts, known.sum(axis=1) / np.maximum(counts, 1), [-local.real, -local.imag]
        )
        reach = placement.reach_kva[placement.inputs] + abs(known).max(axis=(0, 1))
        causes = placement.causes
        effects = np.array([causes.p, causes.q])[part, len(placement.loads) + port]
        return inputs, Block(effects, typical[part, port], reach[port], reach[port])

    def _slot_sigmas(self) -> RealArray:
        placement, doubt = self.placement, self.placement.uncertainty
        sigmas = np.zeros(placement.causes.count)
        sigmas[placement.causes.p] = sigmas[placement.causes.q] = np.concatenate(
            [doubt.load_drift * self.unknowns.load_kva, placement.noise[P, placement.inputs]]
        )
        sigmas[placement.causes.source] = doubt.source_drift_pu
        return sigmas

    def flow(self, z: RealArray, start: ComplexArray | None = None, slack_pu: float = 0.0) -> Flow:
        """Solved finely enough for the sensors, or to `slack_pu` if that is coarser."""
        unknowns, connections = self.unknowns, self.placement.connections
        x = unknowns.values(z)
        inputs = self._inputs.copy()
        inputs[self._gaps] = x[unknowns.gaps]
        loads = len(self.placement.loads)
        power = np.empty((len(connections.ports), inputs.shape[1]), dtype=complex)
        power[:loads] = -(x[unknowns.load_p] + 1j * x[unknowns.load_q])[:, None]
        power[loads:] = (inputs[0] + 1j * inputs[1]).T
        exponents = np.zeros((2, len(power)))
        exponents[:, :loads] = x[unknowns.exponent_p], x[unknowns.exponent_q]
        injections = Injections(
            power, (exponents[0], exponents[1]) if exponents.any() else None, x[unknowns.source][0]
        )
        return solve(
            self._network(x),
            connections,
            injections,
            start=start,
            tolerance_pu=max(self._tolerance_pu, slack_pu),
        )

    def _network(self, x: RealArray) -> Network:
        unknowns, layout = self.unknowns, self.placement.connections.layout
        parts = (unknowns.line_r, unknowns.line_x, unknowns.taps, unknowns.capacitors)
        if not any(unknowns.sigma[part].any() for part in parts):
            return layout.as_filed
        r_scales, x_scales = (np.maximum(x[part], SMALLEST_LINE_SCALE) for part in parts[:2])
        return Network(layout, Settings(r_scales, x_scales, x[parts[2]], x[parts[3]]))

    def residuals(self, z: RealArray, flow: Flow) -> RealArray:
        """Measured less predicted, by slot and channel; zero where nothing was read."""
        residuals = self.measured - self.placement.outcomes(flow)
        residuals[:, : len(self.placement.points)] -= self.unknowns.values(z)[self.unknowns.bias]
        residuals -= 2 * np.pi * np.rint(residuals * self._angles / (2 * np.pi))
        return np.where(self.present, residuals, 0.0)

    def whitened(self, z: RealArray, flow: Flow, slope: Linearisation) -> RealArray:
        """The residual of every row of the Jacobian."""
        read = slope.whiten(self.residuals(z, flow)).ravel()
        if not self.evidence.names:
            return read
        remembered = self.evidence.values - self.evidence.rows @ z[-len(self.evidence.names) :]
        return np.concatenate([read, remembered])

    def linearise(self, flow: Flow) -> Linearisation:
        placement, unknowns, evidence = self.placement, self.unknowns, self.evidence
        slots, channels = self.measured.shape
        gains = self.gains(flow)
        effects = np.empty((slots, placement.causes.count + channels, channels))
        jacobian = np.zeros((slots * channels + len(evidence.values), self.size))
        jacobian[slots * channels :, self.size - len(evidence.names) :] = evidence.rows
        for slot in reversed(range(slots)):
            sensitivity = Sensitivity(placement.causes, flow, slot)
            gradients = sensitivity.gradients(placement.outcome_gradients(flow.state[:, slot]))
            whitener = self._whitener(gradients, self.present[slot])
            np.matmul(gradients, whitener.T, out=effects[slot, :-channels])
            effects[slot, -channels:] = whitener.T
            block = effects[slot, unknowns.effects] * gains[slot, :, None]
            jacobian[slot * channels : (slot + 1) * channels, : len(block)] = block.T
        return Linearisation(jacobian, effects, gains, sensitivity)

    def _whitener(self, gradients: RealArray, present: RealArray) -> RealArray:
        """The inverse Cholesky factor of one slot's covariance."""
        weights, jittery = present / self.placement.channel_noise, self._jitter > 0
        spread = gradients[jittery] * self._jitter[jittery, None] * weights
        covariance = spread.T @ spread
        if reference_deg := self.placement.uncertainty.theta_reference_deg:
            turn = np.radians(min(reference_deg, LOOSE_REFERENCE_DEG)) * self._angles
            covariance += np.outer(turn * weights, turn * weights)
        covariance.flat[:: len(weights) + 1] += 1
        factor, _ = lapack.dpotrf(covariance, lower=True)
        whitener: RealArray = lapack.dtrtri(factor, lower=True)[0] * weights
        return whitener

    def gains(self, flow: Flow) -> RealArray:
        """How far a unit of each `z` moves its effect, by slot."""
        unknowns, loads = self.unknowns, len(self.placement.loads)
        u_pu = flow.port_u_pu[:loads].T
        gains = np.ones((len(u_pu), len(unknowns.centre)))
        kp, kq = (k[:loads] for k in flow.injections.exponents or np.zeros((2, loads)))
        gains[:, unknowns.load_p], gains[:, unknowns.load_q] = -(u_pu**kp), -(u_pu**kq)
        per_exponent = flow.port_power_kva[:loads].T * np.log(u_pu)
        gains[:, unknowns.exponent_p] = per_exponent.real
        gains[:, unknowns.exponent_q] = per_exponent.imag
        gains[:, unknowns.gaps] = self._gaps[1] == np.arange(len(u_pu))[:, None]
        scaled: RealArray = gains[:, unknowns.free] * unknowns.sigma[unknowns.free]
        return scaled
