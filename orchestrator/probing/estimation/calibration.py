"""What earlier cycles showed about line impedances, sensor biases and load exponents."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from orchestrator.errors import InputError
from orchestrator.grid.feeder import RealArray

FORMAT = 1


@dataclass(frozen=True, eq=False)
class Evidence:
    """Readings boiled down to `rows @ z = values + noise`, with unit noise and orthogonal rows.

    The columns are unknowns in standard form, by name.
    """

    names: tuple[str, ...]
    rows: RealArray
    values: RealArray

    @classmethod
    def none(cls) -> "Evidence":
        return cls((), np.zeros((0, 0)), np.zeros(0))

    def over(self, names: Sequence[str]) -> "Evidence":
        """With `names` as the first columns. Others follow, so that their doubt is not lost."""
        column_of = {name: i for i, name in enumerate(dict.fromkeys([*names, *self.names]))}
        rows = np.zeros((len(self.values), len(column_of)))
        rows[:, [column_of[name] for name in self.names]] = self.rows
        return Evidence(tuple(column_of), rows, self.values)

    def faded(self, kept: float) -> "Evidence":
        """After each unknown has become `kept` times itself plus a fresh draw from its prior."""
        precision = (self.rows**2).sum(axis=1)
        damping = 1 / np.sqrt(1 + (1 - kept**2) * precision)
        return Evidence(self.names, self.rows * (kept * damping)[:, None], self.values * damping)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The evidence of all cycles up to `at`, for the set-up that `fingerprint` identifies."""

    fingerprint: str
    at: datetime
    cycles: int
    evidence: Evidence

    def to_bytes(self) -> bytes:
        buffer = io.BytesIO()
        np.savez_compressed(
            buffer,
            format=FORMAT,
            fingerprint=self.fingerprint,
            at=self.at.isoformat(),
            cycles=self.cycles,
            names=np.array(self.evidence.names, dtype=str),
            rows=self.evidence.rows.astype(np.float32),
            values=self.evidence.values,
        )
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Calibration":
        with np.load(io.BytesIO(data)) as saved:
            if saved["format"] != FORMAT:
                raise InputError("This calibration is from a newer gridprobe. Upgrade to use it.")
            return cls(
                str(saved["fingerprint"]),
                datetime.fromisoformat(str(saved["at"])),
                int(saved["cycles"]),
                Evidence(
                    tuple(saved["names"].tolist()), saved["rows"].astype(float), saved["values"]
                ),
            )
