"""The voltage that the upstream grid supplies."""

import math

import numpy as np

from orchestrator.campaign.sections.uncertainty import Uncertainty
from simulators.lifelike.waves import Waves

OFFSET_SHARE, SWING_SHARE = 0.4, 0.3
"""Of `source_error_pu`: what lasts, and what moves over hours and days."""
MEMORY_S = 120.0
CHANGE_IN_10_S = 2.0
"""In units of `source_drift_pu`, so 4e-4 pu by default."""


class WanderingSource:
    def __init__(self, uncertainty: Uncertainty, rng: np.random.Generator) -> None:
        self._rng = rng
        self._level = rng.normal(1, OFFSET_SHARE * uncertainty.source_error_pu)
        self._swing_pu = SWING_SHARE * uncertainty.source_error_pu
        self._swings = Waves(3 * 3600, 72 * 3600, rng)
        change_pu = CHANGE_IN_10_S * uncertainty.source_drift_pu
        self._wander_sigma_pu = change_pu / math.sqrt(-2 * math.expm1(-10 / MEMORY_S))
        self._wander_pu = 0.0

    def at(self, time_s: float, elapsed_s: float) -> float:
        """Its voltage over the feeder file's, `elapsed_s` after the last call."""
        kept = math.exp(-elapsed_s / MEMORY_S)
        fresh_pu = self._rng.normal(0, self._wander_sigma_pu * math.sqrt(1 - kept**2))
        self._wander_pu = kept * self._wander_pu + fresh_pu
        return self._level + self._swing_pu * float(self._swings.at(time_s)) + self._wander_pu
