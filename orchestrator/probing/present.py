"""Applies what the utility knows about the feeder's present state."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import TypeVar

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import InputError
from orchestrator.grid.feeder import Feeder
from orchestrator.grid.switching import with_state

Value = TypeVar("Value")


def in_state(campaign: Campaign, state: FeederState | None) -> Campaign:
    """The campaign on the feeder as it stands. The forecast is left to the estimator's prior."""
    if state is None or not (state.taps or state.capacitors or state.switches):
        return campaign
    state = resolved(state, campaign.grid)
    grid = with_state(
        campaign.grid, taps=state.taps, capacitors=state.capacitors, switches=state.switches
    )
    cut_off = [
        device.id
        for device in campaign.devices
        if grid.phase_nodes.get(device.bus, {}).keys()
        != campaign.grid.phase_nodes[device.bus].keys()
    ]
    if cut_off:
        raise InputError(
            f"The feeder state: its open switches cut off {', '.join(cut_off)}. "
            "Correct the state, or take these devices out of the campaign."
        )
    return campaign.model_copy(update={"grid": grid})


def resolved(state: FeederState, feeder: Feeder) -> FeederState:
    """With names spelled as in the feeder. Raises `InputError` for each that it cannot place."""
    problems: list[str] = []

    def spelled(key: str, given: Mapping[str, Value], names: Iterable[str]) -> dict[str, Value]:
        known = {name.lower(): name for name in names}
        for name in given:
            if name.lower() not in known:
                nearest = get_close_matches(name.lower(), known, n=1)
                hint = f" Did you mean {known[nearest[0]]!r}?" if nearest else ""
                problems.append(f"The feeder state: {key}: the feeder has no {name!r}.{hint}")
        return {known[k.lower()]: value for k, value in given.items() if k.lower() in known}

    changers = {unit.name: unit.tap for unit in feeder.transformers if unit.tap}
    result = FeederState(
        taps=spelled("taps", state.taps, changers),
        capacitors=spelled("capacitors", state.capacitors, [x.name for x in feeder.shunts]),
        switches=spelled("switches", state.switches, [line.name for line in feeder.lines]),
        forecast=spelled("forecast", state.forecast, feeder.phase_nodes),
    )
    for name, ratio in result.taps.items():
        tap = changers[name]
        if not tap.min_ratio - tap.step / 2 <= ratio <= tap.max_ratio + tap.step / 2:
            problems.append(
                f"The feeder state: taps: {name} is at {ratio:g}, outside {tap.min_ratio:g} to "
                f"{tap.max_ratio:g}. Give the ratio in per unit, not the tap's number."
            )
    if problems:
        raise InputError(*problems)
    return result
