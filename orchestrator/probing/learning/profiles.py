"""Each bus's habits, fitted to its meter history.

A bus's consumption is the feeder's level times its own share. The share is a Gaussian process in
time, whose kernel is a sum of daily, weekly and fading parts. Their sizes are fitted to the bus's
own autocovariance, drawn a little towards that of all buses.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import matmul_toeplitz, solve_toeplitz
from scipy.optimize import nnls

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.grid.feeder import IndexArray, RealArray

HOUR_S, DAY_H, WEEK_H = 3600, 24, 168
WINDOW_H = 4 * WEEK_H
FEWEST_H = 3 * DAY_H
AHEAD_H = DAY_H + WEEK_H  # later hours repeat the last week of these
OWN_WEIGHT = 0.7
PASSING_H = np.array([0.01, 2.0, 12.0])  # the memories of the parts that no forecast reaches
LEAST_WHITE = 0.05
LEAST_SIZE = 0.1  # of the typical bus's
RECENT_H = 10.0 * DAY_H
FACTORS = 3


@dataclass(frozen=True, eq=False)
class Profiles:
    """Powers are at a level of 1, which is the feeder's mean. Arrays end with an axis of buses."""

    buses: tuple[str, ...]
    until_s: float
    """The end of the last hour of history."""
    levels: RealArray  # the forecast, by hour ahead
    usual_kw: RealArray  # likewise
    sigma_kw: RealArray  # of an hour's mean around the forecast, by hour of the day in UTC
    shares: RealArray  # of that variance: new each hour, slow, and lasting for days
    slow_h: RealArray  # the memory of the slow part
    factors: RealArray  # of the slow part, what moves with other buses: by factor
    base_kw: RealArray  # a low that the bus seldom goes under; negative where it exports
    tangents: RealArray  # q over p; NaN where the meters give no q
    past_levels: RealArray = field(default_factory=lambda: np.zeros(0))
    """By hour, up to `until_s`; NaN in a gap. Empty in a calibration of an earlier release."""

    def row_ahead(self, at_s: float) -> int:
        hours = int((at_s - self.until_s) // HOUR_S)
        return hours if 0 <= hours < AHEAD_H else DAY_H + (hours - DAY_H) % WEEK_H


def fit_profiles(history: MeterHistory) -> Profiles | None:
    """From the last four weeks. A bus needs three days of them; None if no bus has that."""
    until_s = HOUR_S * np.ceil(history.ends_s[-1] / HOUR_S)
    history = history.between(until_s - WINDOW_H * HOUR_S, until_s)
    p_kw = _hourly(history, until_s)
    enough = np.flatnonzero((~np.isnan(p_kw)).sum(axis=0) >= FEWEST_H)
    if not len(enough) or not np.nansum(abs(p_kw[:, enough])):
        return None
    p_kw = p_kw[:, enough]
    size_kw = np.nanmean(abs(p_kw), axis=0)
    covered_kw = ~np.isnan(p_kw) @ size_kw
    levels = np.nansum(abs(p_kw), axis=1) / np.where(covered_kw, covered_kw, np.nan)
    levels = np.maximum(levels, LEAST_SIZE)
    forecast = _Forecast(p_kw / levels[:, None])
    least_kw = LEAST_SIZE * np.maximum(size_kw, LEAST_SIZE * np.median(size_kw))
    by_hour = _variance_by_hour(forecast.residuals, until_s)
    return Profiles(
        buses=tuple(history.buses[column] for column in enough),
        until_s=float(until_s),
        levels=np.maximum(_Forecast(levels[:, None]).ahead[:, 0], LEAST_SIZE),
        usual_kw=forecast.ahead,
        sigma_kw=np.hypot(np.sqrt(by_hour * forecast.variances.sum(axis=0)), least_kw / 2),
        shares=forecast.variances / forecast.variances.sum(axis=0),
        slow_h=forecast.slow_h,
        factors=_common_factors(forecast.residuals),
        base_kw=np.nanquantile(p_kw, 0.02, axis=0),
        tangents=_tangents(history)[enough],
        past_levels=levels,
    )


class _Forecast:
    """Gaussian-process regression of each column on time. A gap counts as the column's mean."""

    def __init__(self, series: RealArray) -> None:
        hours, count = series.shape
        means, present = np.nanmean(series, axis=0), ~np.isnan(series)
        departures = np.where(present, series - means, 0.0)
        pairs = np.maximum(_lagged_sums(present.astype(float)), 0)
        covariances = _lagged_sums(departures) / np.maximum(pairs, 1)
        variances = covariances[0] + 1e-12
        correlations = covariances / variances
        pooled = correlations.mean(axis=1, keepdims=True)
        correlations = OWN_WEIGHT * correlations + (1 - OWN_WEIGHT) * pooled
        parts = _kernel_parts(np.arange(hours + AHEAD_H))
        # The last column takes up what removing the mean has taken out of every lag.
        design = np.column_stack([parts[:, : len(pairs)].T, -np.ones(len(pairs))])

        self.ahead, self.residuals = np.empty((AHEAD_H, count)), np.empty_like(series)
        self.variances, self.slow_h = np.empty((3, count)), np.empty(count)
        for column in range(count):
            weights = np.sqrt(pairs[:, column])
            sizes = nnls(design * weights[:, None], correlations[:, column] * weights)[0][:-1]
            sizes[0] = max(sizes[0], LEAST_WHITE * sizes.sum(), 1e-3)
            kernel = sizes @ parts
            to_tomorrow = kernel[DAY_H + hours : DAY_H : -1]
            right = np.column_stack([departures[:, column], to_tomorrow])
            alpha, weights = solve_toeplitz(kernel[:hours], right).T
            across = kernel[hours:], kernel[hours:0:-1]
            self.ahead[:, column] = means[column] + matmul_toeplitz(across, alpha)
            passing = sizes[: len(PASSING_H)]
            self.residuals[:, column] = matmul_toeplitz(passing @ parts[:3, :hours], alpha)
            missed = max(kernel[0] - to_tomorrow @ weights - passing.sum(), 0.0) / 2
            self.variances[:, column] = passing[0], passing[1:].sum() + missed, missed
            memories = passing[1:] + [missed, 0] + 1e-9
            self.slow_h[column] = np.exp(memories @ np.log(PASSING_H[1:]) / memories.sum())
        self.variances *= variances
        self.residuals[~present] = np.nan


def _kernel_parts(lags_h: IndexArray) -> RealArray:
    def periodic(period_h: int, width_h: float, memory_h: float) -> RealArray:
        distance_h = np.sin(np.pi * lags_h / period_h) * period_h / np.pi
        return np.asarray(np.exp(-0.5 * (distance_h / width_h) ** 2 - lags_h / memory_h))

    fading = [np.exp(-lags_h / memory_h) for memory_h in (*PASSING_H, 5 * DAY_H)]
    habit_h = 3 * WEEK_H
    daily = [periodic(DAY_H, 1, habit_h), periodic(DAY_H, 3, habit_h), periodic(DAY_H, 2, 72)]
    return np.array([*fading, *daily, periodic(WEEK_H, 2, habit_h), periodic(WEEK_H, 12, habit_h)])


def _lagged_sums(series: RealArray) -> RealArray:
    """The sum of products at each lag, up to a little over half the length."""
    spectrum = np.fft.rfft(series, 2 * len(series), axis=0)
    sums: RealArray = np.fft.irfft(abs(spectrum) ** 2, axis=0)[: len(series) // 2 + DAY_H]
    return sums


def _hourly(history: MeterHistory, until_s: float) -> RealArray:
    """The mean of each hour, from the first with data up to `until_s`."""
    values = history.p_kw
    hours_back = ((until_s - history.ends_s) // HOUR_S).astype(int)
    sums, counts = np.zeros((2, hours_back[0] + 1, values.shape[1]))
    np.add.at(sums, hours_back, np.nan_to_num(values))
    np.add.at(counts, hours_back, ~np.isnan(values))
    return np.asarray(sums / np.where(counts, counts, np.nan))[::-1]


def _variance_by_hour(residuals: RealArray, until_s: float) -> RealArray:
    """Each column's recent variance at each hour of the day, over its variance at all times."""
    hours_back = np.arange(len(residuals), 0, -1)
    hour_of_day = (until_s // HOUR_S - hours_back) % DAY_H
    apart = np.cos(2 * np.pi * (hour_of_day - np.arange(DAY_H)[:, None]) / DAY_H) - 1
    squares, present = np.nan_to_num(residuals**2), ~np.isnan(residuals)
    squares /= squares.sum(axis=0) / present.sum(axis=0) + 1e-300
    weights = np.exp(apart / 0.15 - hours_back / RECENT_H)  # within about an hour and a half
    flat = 0.25 * weights.sum(axis=1, keepdims=True)
    variances: RealArray = (weights @ squares + flat) / (weights @ present + flat)
    return variances


def _common_factors(residuals: RealArray) -> RealArray:
    """Principal components of the residuals' correlation, less what chance alone would show."""
    scores = np.nan_to_num(residuals / (np.nanstd(residuals, axis=0) + 1e-300)).clip(-3, 3)
    _, singular, directions = np.linalg.svd(scores / len(scores) ** 0.5, full_matrices=False)
    # Marchenko and Pastur's edge, for hours that are worth a third of their number.
    chance = (1 + np.sqrt(3 * scores.shape[1] / len(scores))) ** 2
    real = np.sqrt(np.maximum(singular[:FACTORS] ** 2 - chance / 2, 0))
    factors: RealArray = directions[:FACTORS] * (real * (singular[:FACTORS] ** 2 > chance))[:, None]
    return factors


def _tangents(history: MeterHistory) -> RealArray:
    if history.q_kvar is None:
        return np.full(len(history.buses), np.nan)
    both = history.p_kw * history.q_kvar
    squares = np.nansum(np.where(np.isnan(both), np.nan, history.p_kw**2), axis=0, dtype=float)
    return np.asarray(np.nansum(both, axis=0) / np.where(squares, squares, np.nan))
