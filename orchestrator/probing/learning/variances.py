"""Variance components: how large each kind of noise has turned out, against its first figure.

A name of two words or more is a member of the component that its first word names, such as one
device's voltage or one bus's vars. Its scale comes on top of that component's.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from orchestrator.grid.feeder import RealArray

FIRST_WEIGHT = 10.0  # degrees of freedom that the first figure counts for
MOST_WEIGHT = 1000.0  # beyond this the old gives way, so that a change is followed
MOST_SURPRISE = 10.0  # times its variance: one odd cycle teaches no more
LEAST_SCALE, MOST_SCALE = 0.02, 400.0
FIRST_SCALES = {"voltage": 2.0, "angle": 2.0, "power": 2.0}
"""On a data sheet's variance, until the residuals have shown better."""
LEAST_SCALES = {"hourly": 1.0, "moment": 1.0}
"""Few sensors can tell a load's p from its q, and so would shrink the two together."""

Tally = tuple[float, float]
"""The sum of squares that a cycle puts down to a component, and the sum that was expected."""


@dataclass(frozen=True)
class Variances:
    """A scale is the running ratio of the two sums, which is the maximum of the likelihood."""

    sums: Mapping[str, Tally] = field(default_factory=dict)

    def scale(self, name: str) -> float:
        found, expected = self.sums.get(name, (0.0, 0.0))
        scale = (FIRST_WEIGHT * FIRST_SCALES.get(name, 1.0) + found) / (FIRST_WEIGHT + expected)
        return min(max(scale, LEAST_SCALES.get(name, LEAST_SCALE)), MOST_SCALE)

    def scales(self, members: Sequence[str]) -> RealArray:
        """`scale`, for many members at once."""
        found, expected = np.reshape([self.sums.get(x, (0.0, 0.0)) for x in members], (-1, 2)).T
        scales: RealArray = (FIRST_WEIGHT + found) / (FIRST_WEIGHT + expected)
        return scales.clip(LEAST_SCALE, MOST_SCALE)

    def updated(self, tallies: Mapping[str, Tally], used: "Variances") -> "Variances":
        """With the tallies of a cycle that was fitted with the `used` scales."""
        sums = dict(self.sums)
        after = Variances(sums)
        for name in sorted(tallies, key=lambda name: " " in name):
            (found, expected), component = tallies[name], name.partition(" ")[0]
            ratio = min(found / expected, MOST_SURPRISE) if expected > 0 else 1.0
            if name != component:  # what all members show is the component's to learn
                ratio *= used.scale(component) / after.scale(component)
            weight = min(expected, MOST_WEIGHT / 4)
            kept, (found_before, expected_before) = 1 - weight / MOST_WEIGHT, sums.get(name, (0, 0))
            found = used.scale(name) * ratio * weight
            sums[name] = kept * found_before + found, kept * expected_before + weight
        return after
