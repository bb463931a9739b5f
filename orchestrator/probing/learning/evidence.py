"""What readings have shown about the unknowns that outlast a cycle, as a few linear equations."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh, qr

from orchestrator.grid.feeder import Mask, RealArray
from orchestrator.probing.estimation.triangles import gram, solved, stacked_factor

FAINTEST = 0.03  # evidence this weak against the prior is not worth its storage


@dataclass(frozen=True, eq=False)
class Evidence:
    """`rows @ xi = values + noise`, with unit noise. It holds no prior, so two can be joined."""

    names: tuple[str, ...]
    memory_h: RealArray
    """For each name: it keeps a correlation of `exp(-hours / memory_h)` with its past."""
    rows: RealArray
    values: RealArray

    @classmethod
    def none(cls) -> "Evidence":
        return cls((), np.zeros(0), np.zeros((0, 0)), np.zeros(0))

    def joined(self, other: "Evidence") -> "Evidence":
        memory_h = dict(zip(self.names, self.memory_h, strict=True))
        memory_h.update(zip(other.names, other.memory_h, strict=True))
        column_of = {name: column for column, name in enumerate(memory_h)}
        rows = np.zeros((len(self.rows) + len(other.rows), len(column_of)), order="F")
        rows[: len(self.rows), : len(self.names)] = self.rows
        rows[len(self.rows) :, [column_of[name] for name in other.names]] = other.rows
        values = np.concatenate([self.values, other.values])
        return Evidence(tuple(memory_h), np.array(list(memory_h.values())), rows, values)

    def aged(self, hours: float) -> "Evidence":
        """After each unknown has become `kept` times itself, plus a fresh draw from its prior."""
        kept = np.exp(-hours / self.memory_h)
        moving = kept < 1
        fresh = self.rows[:, moving] * np.sqrt(1 - kept[moving] ** 2)
        return replace(self, rows=self.rows * kept).whatever(fresh)

    def weighted(self, weight: float) -> "Evidence":
        return replace(self, rows=self.rows * weight**0.5, values=self.values * weight**0.5)

    def whatever(self, nuisance: RealArray) -> "Evidence":
        """What is left when further unknowns, with these columns, are counted as noise."""
        if not nuisance.size:
            return self
        factor = stacked_factor(nuisance.T)
        rows, values = (solved(factor, x, transposed=True) for x in (self.rows, self.values))
        return replace(self, rows=rows, values=values)

    def without(self, forgotten: Mask) -> "Evidence":
        """What still holds whatever these unknowns were."""
        return self._over(~forgotten).whatever(self.rows[:, forgotten])

    def condensed(self, most_rows: int) -> "Evidence":
        """The strongest directions. Dropping the rest only ever widens the error bars."""
        seen = self._over(np.einsum("ij,ij->j", self.rows, self.rows) > (FAINTEST / 10) ** 2)
        if not seen.rows.size:
            return Evidence.none()
        rows, values = seen.rows, seen.values
        if len(rows) > rows.shape[1]:
            triangle = qr(np.column_stack([rows, values]), mode="r")[0][: rows.shape[1]]
            rows, values = triangle[:, :-1], triangle[:, -1]
        strengths, turns = eigh(gram(rows.T), lower=False, driver="evd", check_finite=False)
        turns = turns[:, strengths > FAINTEST**2][:, -most_rows:]
        return replace(seen, rows=(rows.T @ turns).T, values=turns.T @ values)

    def _over(self, kept: Mask) -> "Evidence":
        if kept.all():
            return self
        names = tuple(self.names[column] for column in np.flatnonzero(kept))
        return Evidence(names, self.memory_h[kept], self.rows[:, kept], self.values)
