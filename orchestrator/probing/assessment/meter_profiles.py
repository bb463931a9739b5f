"""The loads' habits from a meter history, for commands that run with no store."""

from datetime import UTC, datetime
from pathlib import Path

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.errors import InputError
from orchestrator.probing.backtest import history_for
from orchestrator.probing.learning.meter_intake import take_in
from orchestrator.probing.learning.profiles import Profiles
from orchestrator.probing.situation import Situation


def meter_profiles(
    situation: Situation, given: Path | str | MeterHistory | None
) -> tuple[Profiles | None, list[str]]:
    """Those of the `given` history, or as learned, or of the campaign's; and why if it has none.

    Only a history that is given must be usable: the campaign's own may be yet to arrive.
    """
    campaign = situation.campaign
    if given is None and (situation.knowledge.profiles or not campaign.meter_history):
        return situation.knowledge.profiles, []
    try:
        return _fitted(situation, given), []
    except InputError as error:
        if given is not None:
            raise
        return None, [f"The campaign's meter history was not used. {error}"]


def _fitted(situation: Situation, given: Path | str | MeterHistory | None) -> Profiles:
    campaign = situation.campaign
    if campaign.uncertainty.stated or not campaign.learning.enabled:
        raise InputError(
            "Meter history serves only a campaign that learns its loads. Remove "
            "uncertainty.load_prior, and leave learning enabled."
        )
    history = history_for(campaign, given)
    if history is not None and len(history.ends_s):
        until = datetime.fromtimestamp(history.ends_s[-1], UTC)
        if (taken := take_in(campaign, None, history, until)) and taken.profiles:
            return taken.profiles
    raise InputError(
        "No bus has three days of meter data in the history's last four weeks. "
        "`gridprobe meters` shows what it holds."
    )
