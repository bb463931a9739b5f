"""One reading of the facts: the feeder as believed, and the data that is kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.grid.feeder import Feeder, RealArray
from orchestrator.grid.switching import with_state
from orchestrator.probing.estimation.equipment_prior import Suspicions
from orchestrator.probing.estimation.fit import MAX_ITERATIONS, Fit, fit
from orchestrator.probing.estimation.jacobian import by_slot
from orchestrator.probing.estimation.load_prior import LearnedLoads, LoadPrior, stated_loads
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.learning.habits import LoadBuses, habits_at
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.placement import Placement

UNKNOWN_LEVEL_SIGMA, FOUND_LEVEL_SIGMA = 0.7, 0.2
LEVELS = (0.03, 10.0)
ROUGH_ITERATIONS = 6


@dataclass(frozen=True)
class Case:
    campaign: Campaign  # on the feeder as it is switched
    placement: Placement
    observations: Observations
    knowledge: Knowledge
    state: FeederState = field(default_factory=FeederState)
    suspicions: Suspicions = Suspicions()  # noqa: RUF009 - frozen

    def fit(self, max_iterations: int = MAX_ITERATIONS) -> Fit:
        """A rough fit of the slots' mean first finds the taps, and the level that loads go with."""
        expected, stated = self.expected_loads(), self.campaign.uncertainty.stated
        if stated:
            model = self.model(expected)
            if by_slot(model) or len(self.observations.slots) == 1:
                return fit(model, max_iterations=max_iterations)
        blank = Knowledge(self.knowledge.at_s)
        first = Model(self.placement, self.observations.mean(), expected, blank, self.suspicions)
        rough = fit(first, max_iterations=ROUGH_ITERATIONS, rough=True)
        xi = rough.xi + rough.step * rough.converged
        if not stated:
            u_pu = rough.flow.port_u_pu[: len(self.placement.loads), 0]
            loads = self.learned_loads(self.level_of(consumed_kw(first, xi)))
            model = self.model(loads.forecast(FOUND_LEVEL_SIGMA, u_pu))
        return fit(
            model, _start(model, first, first.prior.values(xi)), max_iterations=max_iterations
        )

    def model(self, loads: LoadPrior) -> Model:
        return Model(self.placement, self.observations, loads, self.knowledge, self.suspicions)

    def expected_loads(self, level_sigma: float = UNKNOWN_LEVEL_SIGMA) -> LoadPrior:
        """Before any reading of this cycle."""
        if self.campaign.uncertainty.stated:
            return stated_loads(self.placement, self.state.forecast)
        return self.learned_loads(self.knowledge.level_at(self.knowledge.at_s)).forecast(
            level_sigma
        )

    def learned_loads(self, level: float) -> LearnedLoads:
        buses = LoadBuses.of(self.campaign)
        habits = habits_at(buses, self.knowledge, level, self.state.forecast)
        return LearnedLoads(self.placement, buses, habits, self.knowledge)

    def level_of(self, p_kw: RealArray) -> float:
        """The level at which the usual loads add up to these."""
        usual_kw, doubled_kw = (self.learned_loads(level).usual_kva.real for level in (1, 2))
        per_level_kw = doubled_kw - usual_kw
        if not per_level_kw.any():
            return self.knowledge.level_at(self.knowledge.at_s)
        level = 1 + np.sign(per_level_kw) @ (p_kw - usual_kw) / abs(per_level_kw).sum()
        return float(np.clip(level, *LEVELS))

    def points_of(self, device_id: str) -> list[int]:
        return [i for i, each in enumerate(self.placement.point_devices) if each.id == device_id]

    def without(
        self, quantities: Sequence[int], points: Sequence[int], row: int | None = None
    ) -> "Case":
        """With these readings dropped, in one slot or in all."""
        rows = range(len(self.observations.slots)) if row is None else [row]
        return replace(self, observations=self.observations.without(quantities, rows, points))

    def in_slots(self, rows: Sequence[int]) -> "Case":
        return replace(self, observations=self.observations.only(rows))

    def switched(self, line: str, *, closed: bool) -> "Case":
        state = self.state.model_copy(update={"switches": self.state.switches | {line: closed}})
        return replace(
            self.on(with_state(self.campaign.grid, switches={line: closed})), state=state
        )

    def on(self, feeder: Feeder) -> "Case":
        campaign = self.campaign.model_copy(update={"grid": feeder})
        return replace(
            self, campaign=campaign, placement=Placement.of(campaign, self.placement.silent)
        )


def consumed_kw(model: Model, xi: RealArray) -> RealArray:
    """Each load, had the generation behind it been as expected."""
    return model.prior.values_without("generation", xi)[model.x.load_p]


def _start(model: Model, first: Model, x: RealArray) -> RealArray:
    """What was known before, with the controls as the `first` model found them at `x`."""
    xi = model.recalled.copy()
    kinds = ["source", "taps", "capacitors", *["load_p", "load_q"] * model.stated]
    for kind in kinds:
        rows = getattr(model.x, kind)
        change = x[getattr(first.x, kind)] - model.prior.centre[rows]
        xi += model.prior.factor[rows].T @ (
            change / np.maximum(model.prior.sigmas[rows], 1e-100) ** 2
        )
    return xi
