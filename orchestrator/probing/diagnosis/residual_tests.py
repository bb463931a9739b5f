"""How much of a fit's chi-square each simple fault would explain.

A fault moves some effects by unknown amounts in some slots. With B as its whitened signature, e the
residuals and S the innovations' covariance, it explains `(B'e)' inv(B' inv(S) B) (B'e)`, which
without a fault is chi-square with a degree of freedom per amount.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import chdtri

from orchestrator.grid.feeder import IndexArray, Mask, RealArray
from orchestrator.probing.estimation.factored import ALL
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.gradients import at_nodes

FALSE_ALARM_RATE = 0.005  # per cycle, shared among all tests
HEAVY_TAILS = 1.6  # on every threshold, for real loads and sensors
ABSORBED = 1e-9  # a signature that the unknowns can mimic this closely cannot be tested
UNUSUAL_LOAD = 9.0  # of chi-square: a load this far from its prior may have an unusual hour
MOST_UNUSUAL = 4
LARGEST_SURPRISE_KW, LARGEST_SURPRISE = 25.0, 5.0  # in kW, or times the load's size


class ResidualTests:
    """Quick tests of every effect on its own, and exact joint tests on request.

    The quick ones leave out what the network's unknowns could mimic of the contrasts, which errs
    towards no alarm.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._noise, self._gradients = fit, fit.linear.noise, fit.linear.gradients
        noise, residuals, slots = self._noise, fit.residuals_left, len(fit.residuals)
        self._in_mean = in_mean = self._gradients.times(noise.mean_whitener.T)
        self._mean_scores = in_mean @ residuals[0]
        ones = np.ones(len(residuals[0]))
        root = np.asarray(np.linalg.cholesky(fit.mean_information + np.diag(ABSORBED * ones)))
        self._mean_energies = in_mean.times(root).squares(ones) + 1e-300
        self._modes = modes = noise.in_modes(self._gradients)
        self._weighted = residuals[1:] * np.sqrt(noise.precisions)
        self._scores, self._energies = (
            (modes @ self._weighted.T).T,
            modes.squares(noise.precisions.T).T,
        )
        self.each_slot, self.onwards = np.eye(slots), np.triu(np.ones((slots, slots)))
        self.in_slot, self.from_slot = (
            self._by_profile(self.each_slot),
            self._by_profile(self.onwards),
        )
        self.in_any_way = self.from_slot[0] + (self._scores**2 / (self._energies + 1e-300)).sum(
            axis=0
        )
        """For an effect that is free in every slot."""
        self._unusual = in_mean[self._unusual_loads()]

    def threshold(self, amounts: int) -> float:
        return _threshold(amounts, self.in_slot.size) * (
            1 if self._fit.model.stated else HEAVY_TAILS
        )

    def any_shape(self, profiles: RealArray) -> RealArray:
        """For a disturbance with an amount per channel, by each profile over the slots."""
        contrasts = profiles @ self._noise.basis.T
        energies = contrasts**2 @ self._noise.precisions
        squares: RealArray = ((contrasts @ self._weighted) ** 2 / (energies + 1e-9)).sum(axis=1)
        return squares

    def constant(self, effects: Sequence[int]) -> float:
        """With an amount for each effect, the same in all slots."""
        return self._in_the_mean(self._in_mean[list(effects)])

    def shared(self, effects: IndexArray) -> float:
        """With one amount for all the effects, and in all slots."""
        return self._in_the_mean(self._in_mean[effects].sum(axis=0, keepdims=True))

    def joint(self, effects: Sequence[int], profiles: RealArray) -> float:
        """With an amount for each effect and each profile over the slots, a row of `profiles`."""
        return self._of_products(effects, profiles).explained()

    def free(self, groups: Sequence[Sequence[int]]) -> list[float]:
        """`joint` with an amount in every slot, for each of some groups that overlap."""
        effects = np.unique(np.concatenate(groups))
        amounts = self._of_products(effects.tolist(), self.each_slot)
        slots = len(self.each_slot)
        return [amounts.explained(np.tile(np.isin(effects, group), slots)) for group in groups]

    def shaped(self, effects: Sequence[int], series: RealArray) -> float:
        """With one amount for all, where each effect follows its own row of `series`."""
        return self._explained((series.T @ self._gradients[list(effects)])[None])

    def in_contrasts(self, effects: IndexArray, series: RealArray, owners: IndexArray) -> RealArray:
        """As `shaped` for the effects of each owner, quickly, by the contrasts alone."""
        by_effect = (series @ self._noise.basis.T)[:, :, None] * self._modes[effects][:, None]
        modes = np.zeros((owners.max(initial=-1) + 1, *by_effect.shape[1:]))
        for owner, each in zip(owners, by_effect, strict=True):
            modes[owner] += each
        energies = (modes**2 * self._noise.precisions).sum(axis=(1, 2))
        return np.asarray((modes * self._weighted).sum(axis=(1, 2)) ** 2 / (energies + 1e-300))

    def of_line(self, index: int) -> float:
        """With an amount for its r and one for its x, each acting on every slot's own current."""
        fit, placement = self._fit, self._fit.model.placement
        by_current = at_nodes(fit.linear.adjoints, placement.layout.line_terminals[index])
        adjoints = by_current[:, 0] - 1j * by_current[:, 1]
        for channel, line, terminal, weight in placement.channels.flow_terms(
            fit.linear.at_mean.state[:, 0]
        ):
            adjoints[terminal, channel] -= (line == index) * weight.conjugate()
        currents, _ = fit.flow.network.impedance_currents(
            fit.flow.state, np.array([index]), slice(0)
        )
        return self._explained((currents[:, 0].mT @ adjoints).real)

    def _in_the_mean(self, whitened: RealArray) -> float:
        signatures = np.concatenate([self._unusual, whitened])
        scores = signatures @ self._fit.residuals_left[0]
        left = signatures @ self._fit.mean_information @ signatures.T
        return _Amounts(scores, left, (signatures**2).sum(axis=1), len(self._unusual)).explained()

    def _explained(self, signatures: RealArray) -> float:
        whitened = self._noise.whitened(signatures)
        return self._amounts(whitened, self._fit.linear.condensed(whitened)).explained()

    def _of_products(self, effects: Sequence[int], profiles: RealArray) -> "_Amounts":
        """By profile, then by effect."""
        weights = np.column_stack([profiles.mean(axis=1), profiles @ self._noise.basis.T])
        in_contrasts = self._modes[list(effects)] * np.sqrt(self._noise.precisions)[:, None]
        patterns = np.concatenate([self._in_mean[list(effects)][None], in_contrasts])
        whitened = weights[:, None, :, None] * patterns.swapaxes(0, 1)
        whitened = whitened.reshape(-1, *whitened.shape[2:])
        contrasts = self._fit.linear.contrasts.condensed_products(weights[:, 1:], in_contrasts)
        return self._amounts(whitened, np.vstack([whitened[:, 0].T, contrasts]))

    def _amounts(self, whitened: RealArray, condensed: RealArray) -> "_Amounts":
        fit, unusual = self._fit, self._unusual  # the contrasts do not see those
        flat, condensed = (
            np.vstack([np.pad(unusual, [(0, 0), (0, x.shape[1] - unusual.shape[1])]), x])
            for x in (whitened.reshape(len(whitened), -1), condensed.T)
        )
        energies, scores = flat @ flat.T, flat @ fit.residuals_left.ravel()
        left = energies - condensed @ condensed.T + fit.posterior.unexplained(condensed.T)
        return _Amounts(scores, left, energies.diagonal(), len(unusual))

    def _by_profile(self, profiles: RealArray) -> RealArray:
        means, contrasts = profiles.mean(axis=1, keepdims=True), profiles @ self._noise.basis.T
        scores = means * self._mean_scores + contrasts @ self._scores
        statistics: RealArray = scores**2 / (
            means**2 * self._mean_energies + contrasts**2 @ self._energies + 1e-300
        )
        return statistics

    def _unusual_loads(self) -> list[int]:
        """Real loads far from their prior, yet possible. What they explain is no fault."""
        model = self._fit.model
        if model.stated:
            return []
        effects: IndexArray = model.x.effects[model.x.load_p]
        more_kw = -self._mean_scores[effects] / self._mean_energies[effects]
        size_kva, statistics = model.loads.size_kva, self.from_slot[0, effects]
        possible = (more_kw > -1.5 * size_kva) & (
            more_kw < np.maximum(LARGEST_SURPRISE_KW, LARGEST_SURPRISE * size_kva)
        )
        order = np.argsort(-statistics * possible)[:MOST_UNUSUAL]
        unusual: list[int] = effects[order[(statistics * possible)[order] > UNUSUAL_LOAD]].tolist()
        return unusual


@lru_cache(maxsize=256)
def _threshold(amounts: int, tests: int) -> float:
    return float(chdtri(amounts, FALSE_ALARM_RATE / max(tests, 1)))


@dataclass(frozen=True)
class _Amounts:
    """Those of the unusual loads, then those of a fault."""

    scores: RealArray  # B'e
    left: RealArray  # B' inv(S) B
    energies: RealArray  # the diagonal of B'B
    unusual: int

    def explained(self, chosen: Mask | slice = ALL) -> float:
        """By the fault's `chosen` amounts, beyond what the unusual loads explain."""
        loads, fault = np.arange(self.unusual), np.arange(self.unusual, len(self.scores))
        return self._by(np.concatenate([loads, fault[chosen]])) - self._by(loads)

    def _by(self, rows: IndexArray) -> float:
        if not rows.size:
            return 0.0
        scale = np.maximum(self.energies[rows], 1e-300) ** -0.5
        left = self.left[rows][:, rows] * scale * scale[:, None]
        left.flat[:: len(rows) + 1] += ABSORBED
        scores = self.scores[rows] * scale
        return float(scores @ np.linalg.solve(left, scores))
