"""Takes out of the inputs' swings what is only their sensors' noise.

The voltages do not answer to a sensor's noise. A Jacobian that took it for a probe would read that
silence as an impedance of zero.
"""

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import Mask, RealArray
from orchestrator.probing.placement import Placement

LEAST_STEP = 3.0  # times its noise: what swings less is taken to stand still


class Steadying:
    """Arrays are by p or q, slot and input. An input with a gap in `read_kw` is left as it is."""

    def __init__(self, placement: Placement, read_kw: RealArray, noise_kw: RealArray) -> None:
        ids = [placement.point_devices[point].id for point in placement.inputs]
        _, device, phases = np.unique(ids, return_inverse=True, return_counts=True)
        by_device = sparse.csr_array((np.ones(len(ids)), (np.arange(len(ids)), device)))
        self._averaging = by_device / phases @ by_device.T

        apart_kw = (read_kw - self._over_phases(read_kw)).std(axis=1, keepdims=True)
        # One phase's own noise is partly in the mean that it is compared with.
        within_noise = apart_kw < LEAST_STEP * noise_kw * np.sqrt(1 - 1 / phases[device])
        self._in_step: Mask = self._over_phases(~within_noise * 1.0) == 0
        swing_kw = read_kw.std(axis=1, keepdims=True)
        self._still: Mask = (swing_kw > 0) & (swing_kw < LEAST_STEP * noise_kw)

    @property
    def acts(self) -> bool:
        return bool(self._in_step.any() or self._still.any())

    def __call__(self, powers_kw: RealArray) -> RealArray:
        """Phases that step alike get one swing, and inputs that hardly move get none."""
        means_kw = powers_kw.mean(axis=1, keepdims=True)
        alike_kw = means_kw + self._over_phases(powers_kw - means_kw)
        return np.where(self._still, means_kw, np.where(self._in_step, alike_kw, powers_kw))

    def _over_phases(self, values: RealArray) -> RealArray:
        """Each input's value replaced by the mean of its device's."""
        return np.array([part @ self._averaging for part in values])
