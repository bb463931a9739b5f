"""Loads as log-normals, with the mean and sigma that the Gaussian model gives."""

import numpy as np

from orchestrator.grid.feeder import Mask, RealArray
from orchestrator.probing.estimation.skew import LARGEST_SPREAD


def skewed_kw(
    mean_kw: RealArray, sigma_kw: RealArray, positive: Mask, scores: RealArray
) -> RealArray:
    """Each load (a row) at these standard normal scores. One that may export stays Gaussian."""
    mean, sigma = mean_kw[:, None], sigma_kw[:, None]
    size = np.maximum(mean, sigma / LARGEST_SPREAD) + 1e-12
    log_variance = np.log1p((sigma / size) ** 2)
    departures = size * np.expm1(np.sqrt(log_variance) * scores - log_variance / 2)
    return mean + np.where(positive[:, None], departures, sigma * scores)
