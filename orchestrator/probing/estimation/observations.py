"""A cycle's readings as one array."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.campaign.readings.reading import Reading
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.channels import THETA
from orchestrator.probing.placement import Placement


@dataclass(frozen=True)
class Observations:
    """The measurements z of a cycle, with the inputs among them."""

    slots: tuple[int, ...]
    values: RealArray  # by quantity, slot and point; NaN where missing or dropped
    repeats: int = 1
    """How many slots each value is the mean of."""
    swing: RealArray | float = 0.0
    """Of a mean: each channel's variance over those slots, which a SCADA point's value carries."""

    @classmethod
    def of(cls, placement: Placement, readings: Sequence[Reading]) -> "Observations":
        """From checked readings. A SCADA point's one value stands in every slot."""
        slots = tuple(sorted({reading.slot for reading in readings}))
        row_of_slot = {slot: row for row, slot in enumerate(slots)}
        rows = [row_of_slot[reading.slot] for reading in readings]
        points = [placement.point_index[r.device or "", r.phase] for r in readings]
        read = np.array([(r.u_pu, r.theta_deg, r.p_kw, r.q_kvar) for r in readings], dtype=float)
        values = np.full((4, len(slots), len(placement.points)), np.nan)
        values[:, rows, points] = np.where(np.isfinite(read), read, np.nan).T
        values[THETA] = np.radians(values[THETA])
        if placement.scada.any():
            values[:, :, placement.scada] = _over_slots(values[:, :, placement.scada])
        return cls(slots, values)

    def mean(self) -> "Observations":
        """As one slot."""
        return Observations((1,), _over_slots(self.values), self.repeats * len(self.slots))

    def turned(self, angles_rad: RealArray | float) -> "Observations":
        """With each slot's angles turned back by this much."""
        values = self.values.copy()
        values[THETA] -= np.reshape(angles_rad, (-1, 1))
        return replace(self, values=values)

    def reference_angles(self, placement: Placement) -> RealArray:
        """How far each slot's angles are turned, as a rule, from the unloaded feeder's."""
        turns = np.exp(1j * self.values[THETA]) / np.sign(placement.unloaded_voltages)
        angles: RealArray = np.angle(np.nansum(turns, axis=1))
        return angles

    def without(
        self, quantities: Sequence[int], rows: Sequence[int], points: Sequence[int]
    ) -> "Observations":
        values = self.values.copy()
        values[np.ix_(quantities, rows, points)] = np.nan
        return replace(self, values=values)

    def only(self, rows: Sequence[int]) -> "Observations":
        return Observations(tuple(self.slots[row] for row in rows), self.values[:, list(rows)])

    def relabelled(self, points: Sequence[int], order: Sequence[int]) -> "Observations":
        """With the readings of `order` taken as those of `points`."""
        values = self.values.copy()
        values[:, :, list(points)] = self.values[:, :, list(order)]
        return replace(self, values=values)


def _over_slots(values: RealArray) -> RealArray:
    """The mean of what was read; of angles, as phasors."""
    counts = (~np.isnan(values)).sum(axis=1, keepdims=True)
    means = np.nansum(values, axis=1, keepdims=True) / np.maximum(counts, 1)
    means[THETA] = np.angle(np.nansum(np.exp(1j * values[THETA]), axis=0))
    return np.where(counts, means, np.nan)
