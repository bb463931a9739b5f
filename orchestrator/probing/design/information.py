"""What a probe leaves unknown, as a cheap, smooth function of the probe.

The slots' mean is what a cycle without probing reads. A probe adds the contrasts between slots,
whose Jacobian is linear in the probe to first order. That derivative is kept for the few
directions of the unknowns that matter most.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.estimation.triangles import stacked_factor

FEWEST_PATTERNS = 12


@dataclass(frozen=True)
class Information:
    """Each direction of the unknowns has a unit variance after a cycle with no probe."""

    patterns: RealArray  # by pattern, then each inverter's p and q
    derivatives: RealArray  # of the whitened Jacobian: by pattern, reading and direction
    contrasts: RealArray  # by contrast and slot
    targets: tuple[RealArray, ...]
    """For each thing to be learned, how the directions move it. Its variance with no probe is 1."""

    def variance(self, probe: ComplexArray) -> tuple[float, ComplexArray]:
        """The targets' summed variance along the directions, and its gradient."""
        jacobian, spread = self._posterior(probe)
        errors = np.vstack(self.targets) @ spread
        by_entry = -2 * jacobian @ (spread @ (errors.T @ errors) @ spread.T)
        by_contrast = by_entry.reshape(len(self.contrasts), -1) @ self._flat_derivatives.T
        gradient = self.contrasts.T @ by_contrast @ self._to_patterns.T
        return float((errors**2).sum()), gradient.view(np.complex128)

    def gain(self, probe: ComplexArray) -> float:
        """The largest share of any target's expected error that the probe takes away."""
        spread = self._posterior(probe)[1]
        removed = max((x**2).sum() - ((x @ spread) ** 2).sum() for x in self.targets)
        return 1 - math.sqrt(max(1 - removed, 0.0))

    def along_patterns(self, steps: ComplexArray) -> ComplexArray:
        """The part of each row that keeps the inverters of a group moving together."""
        kept: RealArray = steps.view(np.float64) @ self._to_patterns @ self.patterns
        return kept.view(np.complex128)

    def _posterior(self, probe: ComplexArray) -> tuple[RealArray, RealArray]:
        amounts = self.contrasts @ probe.view(np.float64) @ self._to_patterns
        jacobian = (amounts @ self._flat_derivatives).reshape(-1, self.derivatives.shape[2])
        return np.asarray(jacobian), lapack.dtrtri(stacked_factor(jacobian))[0]

    @cached_property
    def _flat_derivatives(self) -> RealArray:
        return self.derivatives.reshape(len(self.derivatives), -1)

    @cached_property
    def _to_patterns(self) -> RealArray:
        return np.asarray(np.linalg.pinv(self.patterns), dtype=float)


def patterns_of(sizes: ComplexArray, most: float, random: np.random.Generator) -> RealArray:
    """A row for each p and q that can move, or for groups of them if they are over `most`.

    `sizes` is a typical change of p and q for each inverter, and zero for one that is still.
    """
    parts = sizes.view(np.float64)
    movable = random.permutation(np.flatnonzero(parts))
    count = min(max(FEWEST_PATTERNS, int(most)), len(movable))
    patterns = np.zeros((count, len(parts)))
    patterns[np.arange(len(movable)) % count, movable] = parts[movable]
    return patterns


def most_worthwhile(
    patterns: RealArray,
    derivatives: RealArray,
    contrasts: RealArray,
    targets: list[RealArray],
    count: int,
) -> Information:
    """Turned to the directions that the probes see apart, and cut to the `count` worth most."""
    stacked = derivatives.reshape(-1, derivatives.shape[2])
    _, gains, turns = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
    turns = turns[: len(gains)].T
    worth = ((np.vstack(targets) @ turns) ** 2).sum(axis=0)
    worth *= 1 - 1 / (1 + (contrasts**2).sum() * gains**2)
    kept = turns[:, np.argsort(-worth)[:count]]
    squeezed = tuple(np.asarray(np.linalg.qr(target @ kept, mode="r")) for target in targets)
    return Information(patterns, derivatives @ kept, contrasts, squeezed)
