"""When each device was told to step, by the machine's clock and not by its agent's word."""

import math
from multiprocessing.sharedctypes import RawArray

import numpy as np

SLOTS = 4
SLOT_S = 1.0
NEVER = math.inf


class StepLog:
    """In memory that the processes share."""

    def __init__(self, agents: list[str]) -> None:
        self._rows = {agent: row for row, agent in enumerate(agents)}
        self._times = RawArray("d", [NEVER] * (len(agents) * SLOTS))

    def of(self, agent: str) -> memoryview:
        """Where that agent's device writes the time of each step."""
        first = self._rows[agent] * SLOTS
        return memoryview(self._times).cast("B").cast("d")[first : first + SLOTS]

    def take_errors_ms(self, start_at: float) -> np.ndarray:
        """How far each step was from its instant: infinitely far if it was never taken."""
        times = np.frombuffer(self._times).reshape(-1, SLOTS)
        errors_ms = 1000 * abs(times - start_at - SLOT_S * np.arange(SLOTS))
        times.fill(NEVER)
        return errors_ms
