"""A bound on what a probe does to the voltages while every agent follows its plan.

One inverter's effect may then cancel another's. That balance is kept at each corner of the
operating range by itself: the extremes of all corners taken together would hide it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.design.bound import AS_PLANNED, FEATURES, OVERSHOOT, Bound

IMBALANCE = 0.1  # of each inverter's own effect, for conditions that are no corner's
UNMOVED_PU = 5e-7  # even a stiff source gives a little


@dataclass(frozen=True)
class AsPlanned:
    """Rows are each monitored port's rise, then each one's drop."""

    sensitivities: NDArray[np.float32]  # by corner, port, and each inverter's p, then each one's q
    spare_pu: RealArray  # to the limit; negative where the voltage may be beyond it
    names: Sequence[str]
    slow: tuple[int, ...]

    @property
    def allowances(self) -> RealArray:
        return np.maximum(self.spare_pu, UNMOVED_PU)

    @property
    def near_limits(self) -> str:
        """In words: the voltage nearest to a limit, or one for each limit that may be passed."""
        rises, drops = np.split(self.spare_pu, 2)
        return " and ".join(
            f"{self.names[int(spare_pu.argmin())]} may be near its {side} limit"
            for side, spare_pu in (("upper", rises), ("lower", drops))
            if spare_pu.min() <= max(self.spare_pu.min(), 0)
        )

    def usage(self, probe: ComplexArray) -> RealArray:
        """By slot and row, at the worst corner, as shares of the allowances."""
        return np.asarray(self._effects(probe).max(axis=0).T / self.allowances)

    def broken(self, probe: ComplexArray) -> tuple[Bound, RealArray]:
        """The rows that the probe breaks, each at its worst corner, and by how much."""
        effects = self._effects(probe).max(axis=2)
        excess = effects.max(axis=0) - OVERSHOOT * self.allowances
        rows = np.flatnonzero(excess > 0)
        is_drop, ports = np.divmod(rows, self.sensitivities.shape[1])
        centre = self.sensitivities[effects[:, rows].argmax(axis=0), ports]
        by_feature = np.zeros((probe.shape[1], FEATURES, len(rows)))
        by_feature[:, :2] = centre.reshape(-1, 2, probe.shape[1]).T * (1 - 2 * is_drop)
        by_feature[:, 2:4] = IMBALANCE * abs(by_feature[:, :2])
        names = [self.names[row] for row in rows.tolist()]
        return Bound(AS_PLANNED, by_feature, self.allowances[rows], names, self.slow), excess[rows]

    def _effects(self, probe: ComplexArray) -> NDArray[np.float32]:
        """By corner, row and slot. A slow inverter may be anywhere along its schedule."""
        slow = list(self.slow)
        parts = np.array([probe.real.T, probe.imag.T], dtype=np.float32)
        lowest = parts[:, slow].min(axis=2, keepdims=True, initial=0)
        highest = parts[:, slow].max(axis=2, keepdims=True, initial=0)
        parts[:, slow] = (lowest + highest) / 2
        leeway = IMBALANCE * abs(parts)
        leeway[:, slow] += (1 + IMBALANCE) * (highest - lowest) / 2
        changes, leeway = parts.reshape(-1, len(probe)), leeway.reshape(-1, len(probe))
        effects = []
        for at_corner in self.sensitivities:
            rises, unsure = at_corner @ changes, abs(at_corner) @ leeway
            effects.append(np.vstack([unsure + rises, unsure - rises]))
        return np.array(effects)
