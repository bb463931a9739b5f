"""One reading of the facts: the feeder as believed, and the data that is kept."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import Feeder
from orchestrator.probing.estimation.calibration import Evidence
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.unknowns import Beliefs
from orchestrator.probing.placement import Placement


@dataclass(frozen=True)
class Case:
    campaign: Campaign
    placement: Placement
    observations: Observations
    beliefs: Beliefs
    evidence: Evidence | None = None

    def model(self) -> Model:
        return Model(self.placement, self.observations, self.beliefs, self.evidence)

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

    def on(self, feeder: Feeder) -> "Case":
        campaign = self.campaign.model_copy(update={"grid": feeder})
        return replace(
            self, campaign=campaign, placement=Placement.of(campaign, self.placement.silent)
        )
