"""The covariance R of a cycle's readings, and how to whiten them.

The slots are turned into their mean and T - 1 contrasts by the discrete cosine transform. That
makes white noise and random walks independent from row to row: contrast k has the covariance
`white + walk_variances[k] * walk`. The mean tells the loads, and the contrasts tell the network.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.linalg import eigh, lapack

from orchestrator.grid.feeder import Mask, RealArray
from orchestrator.probing.channels import U
from orchestrator.probing.estimation.disturbances import Disturbances
from orchestrator.probing.estimation.factored import Factored
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.learning.variances import Tally

JUMP_TAIL = 2.0  # degrees of freedom of Student's t: most loads sit still, and a few leap
LARGEST_JUMP_KW = 7.0  # or the load itself, if that is larger
JUMP_ROUNDS = 5


@lru_cache(maxsize=32)
def contrast_basis(slots: int) -> tuple[RealArray, RealArray]:
    """The contrasts as orthonormal rows, and the variance of a unit random walk in each."""
    frequencies = np.pi * np.arange(1, slots) / slots
    basis = np.sqrt(2 / slots) * np.cos(np.outer(frequencies, np.arange(slots) + 0.5))
    return basis, 0.25 / np.sin(frequencies / 2) ** 2


class Noise:
    """`gradients` are by effect and channel: one for each slot, or one for them all.

    Under a learned model, the `residuals` say which loads have jumped in this cycle.
    """

    def __init__(
        self, model: Model, gradients: Sequence[Factored], residuals: RealArray | None
    ) -> None:
        self._model, self._slots = model, len(model.measured)
        self.basis, self._walk_variances = contrast_basis(self._slots)
        self._white, self._walk = model.white_noise, model.walks
        by_slot = [each.mixed(self._white.to_effects) for each in gradients]
        white = np.mean([each.covariance(self._white.variances) for each in by_slot], axis=0)
        self._by_white = by_slot[0]
        if self._walk:
            self._by_walk = gradients[0].mixed(self._walk.to_effects).trimmed()

        of_mean = white / (self._slots * model.observations.repeats)
        of_mean.flat[:: len(white) + 1] += self._unaveraged(residuals)
        self.mean_whitener = _whitener(of_mean, model.read)
        self.surprise = 0.0
        """The log-determinant that this cycle's jumps add, to compare fits by."""
        self.to_modes = self.mean_whitener
        if self._slots > 1:
            scada = model.placement.scada[model.placement.channels.point]
            self.to_modes = _whitener(white, model.read & ~scada)
        self.precisions = np.ones((self._slots - 1, len(white)))
        """Of each contrast's independent modes."""
        if self._walk and self._slots > 1:
            self._find_jumps(self._walk, residuals)

    def whitened(self, values: RealArray) -> RealArray:
        """From `values[..., slot, channel]`: the mean in the first row, then the contrasts."""
        mean = values.mean(axis=-2, keepdims=True) @ self.mean_whitener.T
        contrasts = self.basis @ values @ self.to_modes.T * np.sqrt(self.precisions)
        return np.concatenate([mean, contrasts], axis=-2)

    def in_modes(self, by_channel: Factored) -> Factored:
        return by_channel.times(self.to_modes.T)

    def tallies(self, contrasts: RealArray) -> dict[str, Tally]:
        """What whitened residual contrasts say of each variance component."""
        tallies: dict[str, Tally] = {}
        if not (self._walk and self._slots > 1):
            return tallies
        for sources, gradients, variances, weights in (
            (self._white, self._by_white, self._white.variances, np.ones(self._slots - 1)),
            (self._walk, self._by_walk, self._jumped, self._walk_variances),
        ):
            found, expected = variances * self._scores(self.in_modes(gradients), contrasts, weights)
            for member, *more in zip(sources.components, found, expected, strict=True):
                for name in {member, member.partition(" ")[0]}:
                    so_far = tallies.get(name, (0.0, 0.0))
                    tallies[name] = so_far[0] + more[0], so_far[1] + more[1]
        return tallies

    def _scores(self, in_modes: Factored, contrasts: RealArray, weights: RealArray) -> RealArray:
        """Each source's squared score, and the value expected of it."""
        scores = in_modes @ (contrasts * np.sqrt(self.precisions)).T
        return np.array([scores**2 @ weights, in_modes.squares(weights @ self.precisions)])

    def _find_jumps(self, walk: Disturbances, residuals: RealArray | None) -> None:
        """Each load's variance in this cycle, by MacKay's fixed point with heavy tails."""
        loads, by_walk = len(self._model.placement.loads), self.in_modes(self._by_walk)
        self._jumped = variances = walk.variances.copy()
        modes, calm = self._diagonalise(by_walk.covariance(variances))
        if residuals is not None:
            usual = walk.variances[: 2 * loads].reshape(2, loads)
            largest = np.maximum(LARGEST_JUMP_KW, self._model.loads.size_kva) ** 2
            largest /= self._slots - 1
            by_jump, white = by_walk.rows(slice(loads)), self.basis @ residuals @ self.to_modes.T
            for _ in range(JUMP_ROUNDS):
                contrasts = white @ modes * np.sqrt(self.precisions)
                scores = self._scores(by_jump.times(modes), contrasts, self._walk_variances)
                found, expected = variances[:loads] * scores
                fitted = (JUMP_TAIL * usual[0] + variances[:loads] * found) / (JUMP_TAIL + expected)
                variances[: 2 * loads] = (usual * np.minimum(fitted, largest) / usual[0]).ravel()
                modes, log_determinant = self._diagonalise(by_walk.covariance(variances))
                self.surprise = log_determinant - calm
        self.to_modes = modes.T @ self.to_modes

    def _diagonalise(self, walk: RealArray) -> tuple[RealArray, float]:
        """The modes in which a whitened covariance is diagonal, and the log-determinant."""
        strengths, modes = eigh(walk, driver="evd", check_finite=False)
        self.precisions = 1 / (1 + np.outer(self._walk_variances, np.maximum(strengths, 0)))
        return modes, float(-np.log(self.precisions).sum())

    def _unaveraged(self, residuals: RealArray | None) -> RealArray:
        """The variance of each channel's mean that more slots do not lessen."""
        model, placement = self._model, self._model.placement
        channels = placement.channels
        variances = np.zeros(channels.count)
        if placement.scada.any():
            swing = model.swing if residuals is None else residuals.var(axis=0)
            one_value = placement.noise[channels.quantity, channels.point] ** 2
            one_value += swing + model.observations.swing
            if self._walk:
                slots = self._slots * model.observations.repeats
                one_value += self._walk.variances @ self._by_walk.dense() ** 2 * slots / 6
            variances += placement.scada[channels.point] * one_value
        if not model.stated:  # rounding averages out only under enough noise
            steps = np.array([device.u_resolution_pu for device in placement.point_devices])
            undithered = placement.sensor_figure("u_noise_pu") < steps / 3
            variances[channels.quantity == U] += undithered * steps**2 / 12
        return variances


def _whitener(covariance: RealArray, used: Mask) -> RealArray:
    """The inverse Cholesky factor, with rows and columns of zeros for the channels not used."""
    weights = used / np.sqrt(covariance.diagonal())
    correlation = covariance * weights * weights[:, None]
    correlation.flat[:: len(used) + 1] = 1 + 1e-14
    factor, _ = lapack.dpotrf(correlation, lower=True)
    whitener: RealArray = lapack.dtrtri(factor, lower=True)[0] * weights
    return whitener
