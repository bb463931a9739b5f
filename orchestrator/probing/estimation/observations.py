"""A cycle's readings as one array."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.readings import Reading
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.placement import THETA, Placement

LOOSE_REFERENCE_DEG = 10.0
"""Angles on a looser reference are turned onto the unloaded feeder's, which is good to this."""


@dataclass(frozen=True)
class Observations:
    slots: tuple[int, ...]
    values: RealArray  # by quantity, slot and point; NaN where missing or dropped

    @classmethod
    def of(cls, placement: Placement, readings: Sequence[Reading]) -> "Observations":
        slots = tuple(sorted({reading.slot for reading in readings}))
        row_of_slot = {slot: row for row, slot in enumerate(slots)}
        rows = [row_of_slot[reading.slot] for reading in readings]
        points = [placement.point_index[reading.bus, reading.phase] for reading in readings]
        read = np.array([(r.u_pu, r.theta_deg, r.p_kw, r.q_kvar) for r in readings], dtype=float)
        values = np.full((4, len(slots), len(placement.points)), np.nan)
        values[:, rows, points] = np.where(np.isfinite(read), read, np.nan).T
        values[THETA] = np.radians(values[THETA])
        if placement.uncertainty.theta_reference_deg > LOOSE_REFERENCE_DEG:
            turns = np.nansum(np.exp(1j * values[THETA]) / placement.unloaded_voltages, axis=1)
            values[THETA] -= np.angle(turns)[:, None]
        return cls(slots, values)

    def without(
        self, quantities: Sequence[int], rows: Sequence[int], points: Sequence[int]
    ) -> "Observations":
        values = self.values.copy()
        values[np.ix_(quantities, rows, points)] = np.nan
        return Observations(self.slots, values)

    def only(self, rows: Sequence[int]) -> "Observations":
        return Observations(tuple(self.slots[row] for row in rows), self.values[:, list(rows)])

    def relabelled(self, points: Sequence[int], order: Sequence[int]) -> "Observations":
        """With the readings of `order` taken as those of `points`."""
        values = self.values.copy()
        values[:, :, list(points)] = self.values[:, :, list(order)]
        return Observations(self.slots, values)
