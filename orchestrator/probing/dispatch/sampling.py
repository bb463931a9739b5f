"""The random numbers behind the scenarios. They are seeded, so the same facts give one answer."""

import numpy as np
from scipy.special import ndtri

from orchestrator.grid.feeder import RealArray

FEWEST_DRAWS = 400
DRAWS_IN_TAIL = 20


class Sampler:
    """Latin hypercube sampling: each row has one draw in every stratum, so its tails are true."""

    def __init__(self, confidence: float) -> None:
        self.count = max(FEWEST_DRAWS, round(DRAWS_IN_TAIL / (1 - confidence)))
        self._strata = (np.arange(self.count) + 0.5) / self.count
        self._random = np.random.default_rng(0)

    def uniform(self, rows: int) -> RealArray:
        return self._shuffled(self._strata, rows)

    def normal(self, rows: int) -> RealArray:
        return self._shuffled(ndtri(self._strata), rows)

    def _shuffled(self, values: RealArray, rows: int) -> RealArray:
        return self._random.permuted(np.tile(values, (rows, 1)), axis=1)
