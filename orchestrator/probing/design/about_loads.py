"""What a probe tells about a stated model's loads, by finite differences of that model."""

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.design.information import (
    Information,
    most_worthwhile,
    patterns_of,
)
from orchestrator.probing.estimation.expected import Expectation, expect
from orchestrator.probing.situation import Situation

DIRECTIONS = 40
OVERSAMPLING = 4
MOST_ENTRIES = 1.2e7  # over all finite differences; beyond it, inverters move in groups


def about_loads(
    situation: Situation, slots: int, sizes: ComplexArray, random: np.random.Generator
) -> Information:
    """The one target is the p and q of every unmetered bus."""
    jacobian = expect(situation, situation.nominal_kva[None]).linear.mean_rows.dense()
    patterns = patterns_of(sizes, MOST_ENTRIES / max(jacobian.size, 1), random)
    derivatives = np.empty((len(patterns), *jacobian.shape))
    for derivative, pattern in zip(derivatives, patterns.view(np.complex128), strict=True):
        probed = expect(situation, (situation.nominal_kva + pattern)[None])
        np.subtract(probed.linear.mean_rows.dense(), jacobian, out=derivative)
    unprobed = expect(situation, situation.nominal_kva[None], slots)
    directions = _directions(unprobed, derivatives.reshape(-1, jacobian.shape[1]), random)
    on_loads, errors = (
        np.vstack(list(unprobed.by_bus(deviations).values()))
        for deviations in (unprobed.carried(directions), unprobed.errors())
    )
    target = on_loads / max(float(np.linalg.norm(errors)), 1e-100)
    return most_worthwhile(
        patterns, derivatives @ directions, np.eye(slots) - 1 / slots, [target], DIRECTIONS
    )


def _directions(
    unprobed: Expectation, derivatives: RealArray, random: np.random.Generator
) -> RealArray:
    """Directions of the unknowns that probes see, each one sigma after an unprobed cycle."""
    evidence, read = unprobed.model.knowledge.settled.rows, unprobed.linear.mean_rows.dense()
    known = np.vstack([read, np.pad(evidence, ((0, 0), (0, read.shape[1] - evidence.shape[1])))])
    _, strengths, seen = np.linalg.svd(known, full_matrices=False)
    removed = (1 - 1 / np.hypot(1, strengths))[:, None]

    def left_unknown(vectors: RealArray) -> RealArray:
        remainder: RealArray = vectors - seen.T @ (removed * (seen @ vectors))
        return remainder

    width = min(OVERSAMPLING * DIRECTIONS, derivatives.shape[1])
    sketch = left_unknown(derivatives.T @ random.normal(size=(len(derivatives), width)))
    return left_unknown(np.linalg.qr(sketch)[0])
