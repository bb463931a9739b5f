"""How much of each inverter's movement was a probe, and how much its site's load or noise.

A probe steps in opposite pairs of slots, which leaves the pairs' means alike.
A load's jump does not.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.channels import P, Q
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.placement import Placement


@dataclass(frozen=True)
class Steps:
    """By inverter, the mean squared step of its p and q between pairs, and within them.

    The two are scaled to be equal for white noise, and are summed over the cycles.
    """

    sums_kva2: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def unprobed_share(self, inverter: str) -> float:
        between, within = self.sums_kva2.get(inverter, (0.0, 0.0))
        return between / within if between < within else 1.0

    def weighted(self, weight: float) -> "Steps":
        return Steps({id_: (weight * a, weight * b) for id_, (a, b) in self.sums_kva2.items()})

    def with_cycle(self, placement: Placement, observations: Observations) -> "Steps":
        count = len(observations.slots) // 2
        if count < 2:
            return self
        pairs = observations.values[P : Q + 1, : 2 * count].reshape(2, count, 2, -1)
        between = 2 * _mean_square(np.diff(pairs.mean(axis=2), axis=1))
        within = _mean_square(pairs[:, :, 1] - pairs[:, :, 0])
        sums = dict(self.sums_kva2)
        for device, a, b in zip(placement.point_devices, between, within, strict=True):
            if isinstance(device, Inverter) and np.isfinite(a + b):
                so_far = sums.get(device.id, (0.0, 0.0))
                sums[device.id] = so_far[0] + float(a), so_far[1] + float(b)
        return Steps(sums)


def _mean_square(steps_kva: RealArray) -> RealArray:
    """By point, over the steps that were read; NaN if none was."""
    counts = np.isfinite(steps_kva).sum(axis=(0, 1))
    return np.asarray(np.nansum(steps_kva**2, axis=(0, 1)) / np.where(counts, counts, np.nan))
