"""The loads' errors once some days of cycles have been learned from, without running those cycles.

Earlier cycles are taken to have this one's Jacobian H, and are averaged over a few windows of age.
Each unknown keeps a correlation of `exp(-hours / memory_h)` with its past, so its mean over window
k is `sum_j L[k, j] xi_j` for independent copies xi_j, where copy 0 is the present. One Kalman
update on all the windows then gives the present's covariance.
"""

from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.expected import Expectation
from orchestrator.probing.estimation.factored import BlockRows, Factored
from orchestrator.probing.estimation.posterior import ByReadings

LEARNING_H = 72.0
METER_ERROR = 0.01  # of a bus's spread: it only keeps the update well conditioned


def bus_powers(expected: Expectation) -> tuple[sparse.csr_array, sparse.csr_array]:
    """How the unknowns move each unmetered bus's p, and its q."""
    placement = expected.model.placement
    ports = [list(chain(*phases.values())) for phases in placement.unmetered_ports.values()]
    columns, starts = np.concatenate(ports), np.cumsum([0, *map(len, ports)])
    shape = len(ports), len(placement.parameters.p)
    sums = sparse.csr_array((np.ones(len(columns)), columns, starts), shape)
    to_effects = expected.linear.to_effects
    return sums @ to_effects[placement.parameters.p], sums @ to_effects[placement.parameters.q]


def cycles_learned(campaign: Campaign) -> int:
    return int(60 * LEARNING_H / campaign.dispatch_every_min) * campaign.learning.enabled


class SteadyState:
    """The posterior of the present unknowns, given this cycle and the days before it."""

    def __init__(self, campaign: Campaign, expected: Expectation) -> None:
        self._expected, windows = expected, _windows_h(campaign)
        self._copies = _window_means(windows, expected.model.prior.memory_h)
        self._width = len(windows) * expected.model.prior.size
        means = [
            block.mixed(len(ages_h) ** 0.5 * copy)
            for ages_h, copy in zip(windows, self._copies, strict=True)
            for block in expected.linear.mean_rows.blocks
        ]
        self._from_means = ByReadings(BlockRows(means, self._width))
        to_oldest = (1 + cycles_learned(campaign)) ** 0.5 * self._copies[-1]
        self._contrasts = [block.mixed(to_oldest) for block in expected.linear.contrast_rows.blocks]

    def variances(self, targets: sparse.csr_array, *, metered: bool) -> tuple[RealArray, RealArray]:
        """Of `targets @ xi`: from the slots' means alone, and with the probes' contrasts too.

        With `metered`, customers' meters have since told the loads of the oldest window.
        """
        posterior = self._from_means
        if metered and len(self._copies) > 1:
            meters = _meter_rows(self._expected).mixed(self._copies[-1])
            posterior = ByReadings(BlockRows([meters], self._width), posterior)
        if self._contrasts:
            posterior = ByReadings(BlockRows(self._contrasts, self._width), posterior)
        before, after = posterior.covariance_of((targets @ self._copies[0].T).tocsr())
        return before if self._contrasts else after.diagonal(), after.diagonal()


def _windows_h(campaign: Campaign) -> list[RealArray]:
    """The ages of this cycle, the last, those that no meter data covers yet, and the rest."""
    count, every_h = cycles_learned(campaign), campaign.dispatch_every_min / 60
    unmetered = min(int(campaign.meter_delay_h / every_h), count // 2)
    edges = np.unique(np.minimum([0, 1, 2, unmetered + 1, count + 1], count + 1))
    return [every_h * np.arange(first, last) for first, last in pairwise(edges)]


def _window_means(windows_h: list[RealArray], memory_h: RealArray) -> list[sparse.csr_array]:
    """For each window, the matrix whose transpose takes all the copies to its mean."""
    memories, kind = np.unique(memory_h, return_inverse=True)
    covariances = np.zeros((len(memories), len(windows_h), len(windows_h)))
    for row, first in enumerate(windows_h):
        for column, second in enumerate(windows_h[: row + 1]):
            lags_h, counts = np.unique(abs(first[:, None] - second).round(6), return_counts=True)
            kept = np.exp(-lags_h / np.maximum(memories, 1e-9)[:, None])
            covariances[:, row, column] = kept @ counts / counts.sum()
    factors = np.linalg.cholesky(covariances + 1e-12 * np.eye(len(windows_h)))
    factors[abs(factors) < 1e-5] = 0
    return [
        sparse.vstack([sparse.diags_array(each[kind]) for each in row], format="csr")
        for row in factors.transpose(1, 2, 0)
    ]


def _meter_rows(expected: Expectation) -> Factored:
    """A meter reads its bus's p, but for the moment's appliances and what goes unbilled."""
    prior = expected.model.prior
    is_read = np.array([not name.startswith("unbilled") for name in prior.names], dtype=float)
    is_read[prior.components.get("moment", [])] = 0
    read = bus_powers(expected)[0] @ sparse.diags_array(is_read)
    sigmas_kw = METER_ERROR * np.sqrt(read.power(2).sum(axis=1)) + 1e-9
    return Factored(read.T.tocsr(), np.diag(1 / sigmas_kw))
