"""The feeder's level of load in the coming period, by Gaussian-process regression.

A cycle finds the level of a few seconds: sharp on a large feeder, and mostly kettles on a street.
Its noise is not known, so the forecasts of several models are weighed by their likelihood.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S, Profiles

OWN_HOUR_H, PASSING_H, WEATHER_H = 0.3, 4.0, 3.0 * DAY_H  # memories
NOISES = (0.01, 0.03, 0.06, 0.12, 0.25)
NEWEST, MOST_OLDER = 24, 72  # cycles

SIGMAS = (0.04, 0.08, 0.16)  # with no history: of what passes in hours, and of the weather
DAILY_SIGMA, UNKNOWN_MEAN_SIGMA = 0.25, 0.5

HABIT_H = 14.0 * DAY_H
NEIGHBOUR_SHARE = 0.15  # of each next hour, in an hour's usual level
LONGEST_LAG_H, METERED_H = 48, 24
LEAST_WEATHER_SIGMA = 0.02
VARIANCE_SCALES = (1.0, 2.5)  # these days may be livelier than the history's
UNBILLED_SIGMAS = (0.02, 0.06)  # what the feeder draws beyond its meters


@dataclass(frozen=True)
class Level:
    """The feeder's consumption, over its mean in the meter history or else the feeder file's."""

    mean: float
    relative_sigma: float
    whole: bool
    """The sigma covers all that an hour's total varies by, with each bus's own part of that."""


def level_ahead(knowledge: Knowledge) -> Level | None:
    """At the knowledge's moment. None with neither cycles nor meter history."""
    older, newest = knowledge.levels[:-NEWEST], knowledge.levels[-NEWEST:]
    cycles = np.reshape([*older[:: 1 + len(older) // MOST_OLDER], *newest], (-1, 2))
    times_h, levels = np.append(cycles[:, 0], knowledge.at_s) / HOUR_S, cycles[:, 1]
    if knowledge.profiles and len(knowledge.profiles.past_levels):
        return _with_history(knowledge.profiles, times_h, levels)
    return _from_cycles_alone(times_h, levels) if len(levels) else None


def _from_cycles_alone(times_h: RealArray, levels: RealArray) -> Level:
    apart_h = abs(times_h - times_h[:, None])
    habit = DAILY_SIGMA**2 * _same_hour(apart_h) + UNKNOWN_MEAN_SIGMA**2
    wander = np.exp(-apart_h / PASSING_H) + np.exp(-apart_h / WEATHER_H)
    covariances = (
        habit + sigma**2 * wander + noise**2 * _cycles_only(len(times_h), 0)
        for sigma, noise in product(SIGMAS, NOISES)
    )
    return _weighed(covariances, levels / levels.mean() - 1, levels.mean(), whole=False)


def _with_history(profiles: Profiles, cycle_times_h: RealArray, levels: RealArray) -> Level:
    """The history gives the usual level by hour, and how departures from it come and go."""
    past = profiles.past_levels
    past_h = profiles.until_s / HOUR_S - np.arange(len(past), 0, -1) + 0.5
    usual = _usual_by_hour(past_h, past)
    departures = past / usual[_hour_of_day(past_h)] - 1
    recent = np.flatnonzero(~np.isnan(past))[-METERED_H:]
    times_h, usual = np.append(past_h[recent], cycle_times_h), usual[_hour_of_day(cycle_times_h)]
    fitted = np.tensordot(_variances(departures), _kernels(abs(times_h - times_h[:, None])), 1)
    unmetered = np.arange(len(times_h)) >= len(recent)
    noisy, offset = _cycles_only(len(times_h), len(recent)), np.outer(unmetered, unmetered)
    covariances = (
        scale * fitted + unbilled**2 * offset + noise**2 * noisy
        for scale, unbilled, noise in product(VARIANCE_SCALES, UNBILLED_SIGMAS, NOISES)
    )
    seen = np.append(departures[recent], levels / usual[:-1] - 1)
    return _weighed(covariances, seen, usual[-1], whole=True)


def _usual_by_hour(times_h: RealArray, levels: RealArray) -> RealArray:
    """By hour of the day. One that the meters never gave goes by its neighbours, or by all."""
    weights = np.exp((times_h - times_h[-1]) / HABIT_H) * ~np.isnan(levels)

    def smoothed(values: RealArray) -> RealArray:
        sums = np.bincount(_hour_of_day(times_h), values, DAY_H)
        beside = np.roll(sums, 1) + np.roll(sums, -1)
        return np.asarray(
            (1 - 2 * NEIGHBOUR_SHARE) * sums + NEIGHBOUR_SHARE * beside + 1e-6 * sums.mean()
        )

    return smoothed(weights * np.nan_to_num(levels)) / smoothed(weights)


def _variances(departures: RealArray) -> RealArray:
    """Of each kernel, by least squares on the variogram, with the most weight on short lags."""
    lags_h = np.arange(1, LONGEST_LAG_H + 1)
    steps = [departures[lag:] - departures[:-lag] for lag in lags_h]
    pairs = np.array([np.count_nonzero(~np.isnan(step)) for step in steps])
    variogram = np.array([np.nansum(step**2) for step in steps]) / np.maximum(2 * pairs, 1)
    weights = np.sqrt(pairs / lags_h) / (variogram + 1e-6)
    variances = nnls(
        (1 - _kernels(lags_h.astype(float))).T * weights[:, None], variogram * weights
    )[0]
    # The usual level was fitted to these same days, and is itself off by as much.
    days = np.count_nonzero(~np.isnan(departures)) / DAY_H
    least = np.array([NOISES[0], 0, LEAST_WEATHER_SIGMA, 0]) ** 2
    return np.asarray(np.maximum(variances * (days + 1) / (days - 1), least))


def _kernels(apart_h: RealArray) -> RealArray:
    """What an hour has to itself, what passes in hours, the weather, and a changed habit."""
    fading = [np.exp(-apart_h / memory_h) for memory_h in (OWN_HOUR_H, PASSING_H, WEATHER_H)]
    return np.array([*fading, fading[-1] * _same_hour(apart_h)])


def _same_hour(apart_h: RealArray) -> RealArray:
    return np.asarray(np.exp(2 * (np.cos(2 * np.pi * apart_h / DAY_H) - 1)))


def _hour_of_day(times_h: RealArray) -> IndexArray:
    return (times_h % DAY_H).astype(np.intp)


def _cycles_only(count: int, first: int) -> RealArray:
    """A unit of independent noise on the points from `first` to the last but one."""
    points = np.arange(count)
    return np.diag(1.0 * ((points >= first) & (points < count - 1)))


def _weighed(
    covariances: Iterable[RealArray], seen: RealArray, usual: float, *, whole: bool
) -> Level:
    log_likelihoods, means, variances = np.transpose([_predicted(x, seen) for x in covariances])
    weights = np.exp(log_likelihoods - log_likelihoods.max())
    mean = np.average(means, weights=weights)
    sigma = np.average(variances + (means - mean) ** 2, weights=weights) ** 0.5
    ratio = max(1 + mean, sigma)
    return Level(float(usual * ratio), float(sigma / ratio), whole)


def _predicted(covariance: RealArray, seen: RealArray) -> tuple[float, float, float]:
    """The log-likelihood of what was seen, and the mean and variance of the last point."""
    factor = cholesky(covariance[:-1, :-1], lower=True, check_finite=False)
    right = np.array([seen, covariance[-1, :-1]]).T
    data, across = solve_triangular(factor, right, lower=True, check_finite=False).T
    log_likelihood = -data @ data / 2 - np.log(factor.diagonal()).sum()
    return log_likelihood, across @ data, covariance[-1, -1] - across @ across
