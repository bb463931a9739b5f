"""The feeder's present state, from the utility's MQTT message or file, whichever is newer."""

import asyncio
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import AwareDatetime, TypeAdapter

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import InputError
from orchestrator.files.yaml_file import read_yaml
from orchestrator.probing.present import resolved
from orchestrator.protocol import topics, wire
from orchestrator.protocol.clock import WallClock
from orchestrator.protocol.link import Delivery
from orchestrator.service.agents.channel import Channel

MAX_STATE_BYTES = 1024 * 1024
MAX_AHEAD_S = 300.0
SENDER = "utility"


class StateMessage(FeederState):
    """A feeder's state as the utility sends it, with its time."""

    at: AwareDatetime | None = None
    """When the state held. A retained message needs it, since it may be of any age."""


_STATE_MESSAGES = TypeAdapter(StateMessage)


@dataclass(frozen=True)
class _TimedState:
    state: FeederState
    at: float
    origin: str


class StateSource:
    """The latest switch, tap and capacitor states of one feeder, and its forecast."""

    def __init__(self, campaign: Campaign, channel: Channel, clock: WallClock) -> None:
        self._campaign = campaign
        self._channel = channel
        self._clock = clock
        self._last_message: _TimedState | None = None

    def inherit_from(self, earlier: "StateSource") -> None:
        """Keep the last message across a change of campaign, if it still fits the feeder."""
        if told := earlier._last_message:
            try:
                self._last_message = replace(told, state=resolved(told.state, self._campaign.grid))
            except InputError as error:
                self._channel.refuse(SENDER, "malformed", error.problems[0])

    def receive(self, delivery: Delivery) -> None:
        if not delivery.payload or not self._channel.admits(SENDER, "state messages"):
            return  # an empty message only clears the retained one
        try:
            told = self._read_message(delivery)
        except wire.BadMessageError as error:
            self._channel.refuse(SENDER, error.cause, str(error))
            return
        if self._last_message is None or told.at >= self._last_message.at:
            self._last_message = told

    async def current(self) -> tuple[FeederState | None, tuple[str, ...]]:
        """The state to use now, and a note for each source that could not be used."""
        sources, notes = [self._last_message] if self._last_message else [], []
        if (topic := topics.state(self._campaign.name)) in self._channel.link.refused_patterns:
            notes.append(f"state messages are not heard: the broker refuses {topic}")
        if path := self._campaign.state_file:
            try:
                sources.append(await asyncio.to_thread(self._read_file, path))
            except InputError as error:
                notes.append(f"the state file was not used: {'; '.join(error.problems)}")
        if not sources:
            return None, tuple(notes)
        newest = max(sources, key=lambda source: source.at)
        age_min = (self._clock() - newest.at) / 60
        if age_min > self._campaign.state_max_age_min:
            return None, (*notes, f"the state {newest.origin} was not used: {age_min:.0f} min old")
        return newest.state, tuple(notes)

    def _read_message(self, delivery: Delivery) -> _TimedState:
        message = wire.decode(_STATE_MESSAGES, delivery.payload, MAX_STATE_BYTES)
        if delivery.retained and message.at is None:
            raise wire.BadMessageError("malformed", "a retained state must say `at` when it held")
        at = message.at.timestamp() if message.at else self._clock()
        if at > self._clock() + MAX_AHEAD_S:
            raise wire.BadMessageError("malformed", f"at: {message.at} is in the future")
        try:
            return _TimedState(resolved(message, self._campaign.grid), at, "message")
        except InputError as error:
            raise wire.BadMessageError("malformed", error.problems[0]) from None

    def _read_file(self, path: Path) -> _TimedState:
        try:
            changed_at = path.stat().st_mtime
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}") from None
        filed = read_yaml(path, StateMessage)
        at = filed.at.timestamp() if filed.at else changed_at
        return _TimedState(resolved(filed, self._campaign.grid), at, "file")
