"""When each device was told to step, by the machine's clock and not by its agent's word."""

import math
from multiprocessing.sharedctypes import RawArray

import numpy as np

SLOTS = 4
SLOT_S = 1.0
STEPS = SLOTS + 1  # the last is the return to nominal
NEVER = math.inf


class StepLog:
    """In memory that the processes share."""

    def __init__(self, agents: list[str]) -> None:
        self._rows = {agent: row for row, agent in enumerate(agents)}
        self._times = RawArray("d", [NEVER] * (len(agents) * STEPS))

    def of(self, agent: str) -> memoryview:
        """Where that agent's device writes the time of each step."""
        first = self._rows[agent] * STEPS
        return memoryview(self._times).cast("B").cast("d")[first : first + STEPS]

    def take_errors_ms(self, start_at: float) -> np.ndarray:
        """By agent and step, how far it was from its instant: infinitely if it never came."""
        times = np.frombuffer(self._times).reshape(-1, STEPS)
        errors_ms = 1000 * abs(times - start_at - SLOT_S * np.arange(STEPS))
        times.fill(NEVER)
        return errors_ms
