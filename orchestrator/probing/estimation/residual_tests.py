"""How much of a fit's chi-square each simple fault would explain.

A fault moves some effects by unknown amounts in some slots. With B as its whitened signature, e the
residuals and A the Jacobian, it explains `(B'e)' inv(B' inv(I + AA') B) (B'e)`, which without a
fault is chi-square with a degree of freedom per amount.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.fit import Fit

FALSE_ALARM_RATE = 0.005  # per cycle, shared among all tests
ABSORBED = 1e-7  # a signature that the unknowns can mimic this closely cannot be tested


class ResidualTests:
    """One-amount tests of every effect, by slot and effect, and joint tests on request."""

    def __init__(self, fit: Fit) -> None:
        self._effects = effects = fit.slope.effects
        slots, _, channels = effects.shape
        self._residuals = fit.residuals[: slots * channels].reshape(slots, channels)
        # Where the posterior is only sampled, leaving the fit's share out errs towards no alarm.
        jacobian = fit.slope.jacobian[: slots * channels]
        fitted = jacobian @ fit.posterior.spread if fit.posterior.exact else jacobian[:, :0]
        self._fitted = fitted.reshape(slots, channels, fitted.shape[1])

        scores = (effects @ self._residuals[:, :, None])[:, :, 0]
        energies = np.einsum("tec,tec->te", effects, effects)
        absorbed, absorbed_onward = np.empty((2, *scores.shape))
        onward = np.zeros((effects.shape[1], fitted.shape[1]))
        for slot in reversed(range(slots)):
            onward += (alone := effects[slot] @ self._fitted[slot])
            absorbed[slot] = np.einsum("ez,ez->e", alone, alone)
            absorbed_onward[slot] = np.einsum("ez,ez->e", onward, onward)
        self.in_slot = _statistic(scores, energies, absorbed)
        self.from_slot = _statistic(_onward(scores), _onward(energies), absorbed_onward)
        self._count = self.in_slot.size

    def threshold(self, amounts: int) -> float:
        return _threshold(amounts, self._count)

    def any_in_slot(self) -> RealArray:
        """For a disturbance of any shape, with an amount per channel."""
        squares: RealArray = (self._residuals**2).sum(axis=1)
        return squares

    def any_from_slot(self) -> RealArray:
        slots = len(self._residuals)
        before = np.arange(slots)
        shifts = _onward(self._residuals - self._residuals.mean(axis=0))
        variances = np.maximum(before * (slots - before), 1) / slots
        squares: RealArray = (shifts**2).sum(axis=1) / variances
        return squares

    def any_in_effect(self) -> RealArray:
        """Close to the test of an effect that is free in every slot, and far cheaper."""
        squares: RealArray = self.in_slot.sum(axis=0)
        return squares

    def joint(self, effects: Sequence[int], profiles: RealArray) -> float:
        """With an amount for each effect and each profile over the slots, a row of `profiles`."""
        signatures = self._effects[:, list(effects)]
        size = len(effects) * len(profiles)
        scores = (profiles @ (signatures @ self._residuals[:, :, None])[:, :, 0]).ravel()
        overlaps = signatures @ signatures.transpose(0, 2, 1)
        energies = np.einsum("pt,qt,tef->peqf", profiles, profiles, overlaps).reshape(size, size)
        fitted = np.tensordot(profiles, signatures @ self._fitted, axes=1).reshape(size, -1)
        scale = 1 / np.sqrt(np.maximum(energies.diagonal(), 1e-300))
        left = (energies - fitted @ fitted.T) * np.outer(scale, scale) + ABSORBED * np.eye(size)
        return float(scores * scale @ np.linalg.solve(left, scores * scale))


@lru_cache(maxsize=256)
def _threshold(amounts: int, tests: int) -> float:
    return float(chdtri(amounts, FALSE_ALARM_RATE / max(tests, 1)))


def _statistic(scores: RealArray, energies: RealArray, absorbed: RealArray) -> RealArray:
    statistic: RealArray = scores**2 / np.maximum(energies - absorbed, ABSORBED * energies + 1e-300)
    return statistic


def _onward(values: RealArray) -> RealArray:
    """Sums from each slot to the last."""
    return np.cumsum(values[::-1], axis=0)[::-1]
