"""Customers' demand by the hour: routines, the weather, and each one's own ups and downs."""

from functools import lru_cache

import numpy as np

from orchestrator.grid.feeder import RealArray
from simulators.lifelike.waves import Waves

HOUR_S, DAY_S = 3600, 86400
MEAN_OVER_FILED = 0.45
"""A feeder file gives about the peak."""
FILE_ERROR = 0.25
BUSINESS_SHARE = 0.15
VARIATION, VARIATION_AT_KW = 0.35, 6.0
"""The spread about its usual value of a load of this size. Larger ones are steadier."""
HOURLY_CORRELATION = 0.6
"""From one hour to the next."""


class Customers:
    """The hourly demand behind each load.

    The same seed gives the same demand at the same time, in whatever order it is asked for.
    """

    def __init__(self, filed_kw: RealArray, rng: np.random.Generator) -> None:
        count = len(filed_kw)
        error = rng.lognormal(-(FILE_ERROR**2) / 2, FILE_ERROR, count)
        self._mean_kw = MEAN_OVER_FILED * filed_kw * error
        self._is_business = rng.random(count) < BUSINESS_SHARE
        self._time_shift_h = rng.normal(0, 1.0, count)
        self._climate_share = rng.uniform(0.1, 0.5, count)
        smallness = VARIATION_AT_KW / np.maximum(self._mean_kw, 1e-3)
        self._variation = np.clip(VARIATION * smallness**0.25, 0.1, 0.7)
        self._fronts = Waves(2 * DAY_S, 20 * DAY_S, rng)
        self._seed = int(rng.integers(2**63))
        self._day = lru_cache(maxsize=4)(self._draw_day)

    def mean_kw(self, time_s: float) -> RealArray:
        """Each load with its appliances averaged out."""
        hour, share = divmod(time_s / HOUR_S - 0.5, 1)
        earlier, later = (self._day(each // 24)[each % 24] for each in (int(hour), int(hour) + 1))
        return np.asarray((1 - share) * earlier + share * later)

    def _draw_day(self, day: int) -> RealArray:
        """The demand at half past each hour."""
        hours = np.arange(24)[:, None] + 0.5
        weekend = (day + 3) % 7 >= 5  # 1970 began on a Thursday
        own_hours = hours - self._time_shift_h
        routine = np.where(self._is_business, _work(own_hours, weekend), _home(own_hours, weekend))
        climate = self._heating_and_cooling(day * DAY_S + hours * HOUR_S)
        usual = (1 - self._climate_share) * routine + self._climate_share * climate
        return np.asarray(self._mean_kw * usual * self._variations(day))

    def _heating_and_cooling(self, times_s: RealArray) -> RealArray:
        """Demand grows with the distance from a mild temperature, until the plant runs flat out."""
        season = -np.cos(2 * np.pi * (times_s / DAY_S - 20) / 365.25)
        afternoon = np.cos(2 * np.pi * (times_s / HOUR_S - 15) / 24)
        from_mild = season + 0.35 * afternoon + 0.5 * self._fronts.at(times_s)
        return np.asarray(3 * np.tanh(from_mild**2 / 2))

    def _variations(self, day: int) -> RealArray:
        """Factors with a mean of 1 and a long upper tail, which linger for some hours."""
        shocks = np.vstack([self._shocks(day - 1), self._shocks(day)])
        ages_h = np.arange(24, 48)[:, None] - np.arange(48)
        weights = (
            np.sqrt(1 - HOURLY_CORRELATION**2)
            * HOURLY_CORRELATION ** np.abs(ages_h)
            * (ages_h >= 0)
        )
        # The cube of a Gaussian is close to a gamma distribution (Wilson and Hilferty).
        roots = 1 - self._variation**2 / 9 + self._variation / 3 * (weights @ shocks)
        return np.asarray(np.maximum(roots, 0.1) ** 3)

    def _shocks(self, day: int) -> RealArray:
        rng = np.random.default_rng([self._seed, day % 2**32])
        return rng.standard_normal((24, len(self._mean_kw)))


def _home(hours: RealArray, weekend: bool) -> RealArray:
    morning = _peak(hours, 10, 2.5) if weekend else _peak(hours, 7.5, 1.3)
    return 0.5 + 0.7 * morning + 0.3 * _peak(hours, 13, 3) + 1.25 * _peak(hours, 19, 2.4)


def _work(hours: RealArray, weekend: bool) -> RealArray:
    return 0.55 + (0.3 if weekend else 1.4) * _peak(hours, 12.5, 4)


def _peak(hours: RealArray, at_h: float, width_h: float) -> RealArray:
    return np.exp(-(((hours - at_h + 12) % 24 - 12) ** 2) / (2 * width_h**2))
