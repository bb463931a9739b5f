"""What earlier cycles and the meter history say about one moment."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.factored import BlockRows, Factored
from orchestrator.probing.estimation.posterior import ByReadings
from orchestrator.probing.learning.evidence import Evidence
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S, Profiles
from orchestrator.probing.learning.steps import Steps
from orchestrator.probing.learning.variances import Variances

LEVEL_MEMORY_H = 12.0


@dataclass(frozen=True, eq=False)
class Knowledge:
    """A calibration, aged to the moment `at_s`. With only that field, it is none."""

    at_s: float
    settled: Evidence = field(default_factory=Evidence.none)
    tracked: Evidence = field(default_factory=Evidence.none)
    variances: Variances = field(default_factory=Variances)
    profiles: Profiles | None = None
    levels: Sequence[tuple[float, float]] = ()
    steps: Steps = field(default_factory=Steps)

    @classmethod
    def of(cls, campaign: Campaign, calibration: Calibration | None, at: datetime) -> "Knowledge":
        """Nothing is taken from this cycle or a later one, which would then count twice."""
        if not (calibration and campaign.learning.enabled) or calibration.at >= at:
            return cls(at.timestamp())
        then, hours = (
            cls.as_learned(campaign, calibration),
            (at - calibration.at) / timedelta(hours=1),
        )
        weight = 0.5 ** (hours / campaign.learning.half_life_h)
        settled, tracked = (x.aged(hours).weighted(weight) for x in (then.settled, then.tracked))
        steps = then.steps.weighted(weight)
        return replace(then, at_s=at.timestamp(), settled=settled, tracked=tracked, steps=steps)

    @classmethod
    def as_learned(cls, campaign: Campaign, calibration: Calibration) -> "Knowledge":
        """At the calibration's own time."""
        equipment = cls(calibration.at.timestamp(), calibration.settled_for(campaign))
        if campaign.uncertainty.stated:
            return equipment
        parts = "tracked", "variances", "profiles", "levels", "steps"
        return replace(equipment, **{part: getattr(calibration, part) for part in parts})

    def moved_to(self, at_s: float) -> "Knowledge":
        """For another hour's habits, with the evidence and its factorisation as they are."""
        _ = self.mean  # now, so that the copies share it
        moved = copy(self)
        object.__setattr__(moved, "at_s", at_s)
        return moved

    @cached_property
    def columns(self) -> dict[str, int]:
        """Of each unknown that the evidence names."""
        names = dict.fromkeys(self.settled.names + self.tracked.names)
        return dict(zip(names, range(len(names)), strict=True))

    @cached_property
    def rows(self) -> BlockRows:
        """E: those of both kinds of evidence."""
        columns = self.columns
        blocks = [
            Factored.placed(
                each.rows.T, np.array([columns[x] for x in each.names], dtype=np.intp), len(columns)
            )
            for each in (self.settled, self.tracked)
            if len(each.rows)
        ]
        return BlockRows(blocks, len(columns))

    @cached_property
    def posterior(self) -> ByReadings:
        return ByReadings(self.rows)

    @cached_property
    def mean(self) -> RealArray:
        """Of the unknowns that the evidence names."""
        return self.posterior.mean(np.append(self.settled.values, self.tracked.values))

    def means_of(self, names: Sequence[str]) -> RealArray:
        return np.array([self.mean[self.columns[x]] if x in self.columns else 0.0 for x in names])

    def level_at(self, at_s: float) -> float:
        """The feeder's usual level at that hour, moved by how far off it the last cycle was."""
        if not self.levels:
            return self._usual_level(at_s)
        last_s, last = self.levels[-1]
        kept = np.exp(-abs(at_s - last_s) / HOUR_S / LEVEL_MEMORY_H)
        return float(self._usual_level(at_s) * (last / self._usual_level(last_s)) ** kept)

    def _usual_level(self, at_s: float) -> float:
        if self.profiles:
            return float(self.profiles.levels[self.profiles.row_ahead(at_s)])
        if not self.levels:
            return 1.0
        times_s, levels = np.transpose(self.levels)
        weights = np.exp(20 * np.cos(2 * np.pi * (times_s - at_s) / (DAY_H * HOUR_S)))
        return float(weights @ levels / weights.sum())
