"""A user's own meter data, played over and over in place of simulated customers."""

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.errors import InputError
from orchestrator.grid.feeder import Feeder, RealArray

DAY_S, WEEK_S = 86400, 7 * 86400


class RecordedLoads:
    """Meter data as loads, repeated in whole weeks or days, so that the clock stays right."""

    def __init__(self, history: MeterHistory, feeder: Feeder) -> None:
        self._history = history
        self._first_s = int(history.ends_s[0]) - history.interval_s
        span_s = int(history.ends_s[-1]) - self._first_s
        whole_s = WEEK_S if span_s >= WEEK_S else DAY_S
        self._period_s = max(span_s // whole_s, 1) * whole_s
        column_of = {bus: column for column, bus in enumerate(history.buses)}
        self._rows = np.flatnonzero([load.bus in column_of for load in feeder.loads])
        if not self._rows.size:
            raise InputError(
                "The meter data to replay names no bus that has a load in the feeder file. "
                "Head each column with such a bus."
            )
        self._columns = np.array([column_of[feeder.loads[row].bus] for row in self._rows])
        sizes_kva = np.array([feeder.loads[row].kva for row in self._rows]) + 1e-9
        self._shares = sizes_kva / np.bincount(self._columns, sizes_kva)[self._columns]
        self._count = len(feeder.loads)

    def mean_kva(self, time_s: float) -> tuple[RealArray, RealArray]:
        """Each load's p and q in the interval that holds this instant; NaN where none is given."""
        history = self._history
        p_kw, q_kvar = np.full((2, self._count), np.nan)
        at_s = self._first_s + (time_s - self._first_s) % self._period_s
        row = int(np.searchsorted(history.ends_s, at_s, side="right"))
        if row < len(history.ends_s) and history.ends_s[row] - at_s <= history.interval_s:
            p_kw[self._rows] = history.p_kw[row, self._columns] * self._shares
            if history.q_kvar is not None:
                q_kvar[self._rows] = history.q_kvar[row, self._columns] * self._shares
        return p_kw, q_kvar
