"""A stated campaign's loads: the file's, each with a seeded deviation that moves over the day."""

import numpy as np

from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray

DEFAULT_SPREAD = 0.3
"""Used where the campaign has no prior."""
PERIODS_H = np.array([24.0, 12.0, 3.7])
"""The last does not divide a day, so that no two days are alike."""
VARIANCE_SHARES = np.array([0.5, 0.25, 0.15, 0.1])
"""Of the part that persists, then of each period."""


class TrueLoads:
    """Loads whose p and q are at any instant Gaussian about the file's, as `load_prior` says."""

    def __init__(self, feeder: Feeder, uncertainty: Uncertainty, rng: np.random.Generator) -> None:
        self.filed_kva = np.array([complex(x.p_kw, x.q_kvar) for x in feeder.loads], dtype=complex)
        sizes_kva = np.array([load.kva for load in feeder.loads])
        spread = DEFAULT_SPREAD if uncertainty.load_prior is None else uncertainty.load_prior
        # A cosine and a sine with independent Gaussian weights have the same variance at all times.
        weights = np.sqrt(np.concatenate([VARIANCE_SHARES, VARIANCE_SHARES[1:]]))
        self._terms_kva = spread * np.outer(weights, sizes_kva)
        self._terms_kva = self._terms_kva * _complex_normal(rng, self._terms_kva.shape)
        self._drift_kva = uncertainty.load_drift * sizes_kva
        self.exponents = draw_exponents(feeder, uncertainty, rng)

    def at(self, time_s: float) -> ComplexArray:
        """The consumption of each load at 1 pu."""
        angles = 2 * np.pi * time_s / (3600 * PERIODS_H)
        shape = np.concatenate([[1.0], np.cos(angles), np.sin(angles)])
        return np.asarray(self.filed_kva + shape @ self._terms_kva, dtype=complex)

    def drift(self, rng: np.random.Generator) -> ComplexArray:
        """One slot's departure from the cycle's loads."""
        return np.asarray(self._drift_kva * _complex_normal(rng, self._drift_kva.shape))


def draw_exponents(feeder: Feeder, uncertainty: Uncertainty, rng: np.random.Generator) -> RealArray:
    """A row of k for p and a row for q, with a column for each load."""
    drawn = rng.normal(
        uncertainty.load_exponent, uncertainty.load_exponent_sigma, (2, len(feeder.loads))
    )
    return np.asarray(drawn * np.array([not load.generates_only for load in feeder.loads]))


def _complex_normal(rng: np.random.Generator, shape: tuple[int, ...]) -> ComplexArray:
    return np.asarray(rng.standard_normal(shape) + 1j * rng.standard_normal(shape))
