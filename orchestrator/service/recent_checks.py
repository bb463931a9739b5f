"""Each feeder's last full check, which the next few cycles may build on."""

from collections.abc import Collection
from dataclasses import dataclass

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.probing.assessment.report import CheckReport

MOST_REUSES = 5


@dataclass
class _Recent:
    inputs: object
    report: CheckReport
    reuses: int = 0


class RecentChecks:
    """A check holds for the same campaign, devices and switches. Taps and loads may move."""

    def __init__(self) -> None:
        self._by_feeder: dict[str, _Recent] = {}

    def take(
        self, campaign: Campaign, present: Collection[str], state: FeederState | None
    ) -> CheckReport | None:
        recent = self._by_feeder.pop(campaign.name, None)
        if not recent or recent.inputs != _inputs(campaign, present, state):
            return None
        if recent.reuses == MOST_REUSES:
            return None
        recent.reuses += 1
        self._by_feeder[campaign.name] = recent
        return recent.report

    def keep(
        self,
        campaign: Campaign,
        present: Collection[str],
        state: FeederState | None,
        report: CheckReport,
    ) -> None:
        """Unless an earlier one still holds."""
        recent = _Recent(_inputs(campaign, present, state), report.model_copy(update={"loads": ()}))
        self._by_feeder.setdefault(campaign.name, recent)


def _inputs(campaign: Campaign, present: Collection[str], state: FeederState | None) -> object:
    return campaign, frozenset(present), dict(state.switches) if state else {}
