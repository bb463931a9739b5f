"""What the service tells those who watch it: the terminal, the dashboard and the metrics."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Literal

from orchestrator.logs import get_logger
from orchestrator.probing.estimation.results import Result
from orchestrator.service.report import CycleReport, StepName

MAX_UNREAD = 256

Action = Literal["pause", "resume", "probe", "abort"]


class FeederEvent(Result):
    feeder: str
    at: datetime


class StepEvent(FeederEvent):
    """A step began, or ended with the outcome in `detail`."""

    kind: Literal["step"] = "step"
    cycle_id: str
    step: StepName
    ended: bool
    detail: str = ""


class CycleEvent(FeederEvent):
    """A cycle ended (`cycle`), or the record of an earlier one was made or changed."""

    kind: Literal["cycle", "missed", "revised"]
    report: CycleReport


class AgentEvent(FeederEvent):
    """An agent came online, or went offline."""

    kind: Literal["agent"] = "agent"
    agent: str
    online: bool


class ControlEvent(FeederEvent):
    """An operator asked for something."""

    kind: Literal["control"] = "control"
    action: Action
    by: str
    reason: str = ""


class HealthEvent(FeederEvent):
    """The feeder has become unhealthy, or for other causes, or healthy again."""

    kind: Literal["health"] = "health"
    problems: tuple[str, ...]


Event = StepEvent | CycleEvent | AgentEvent | ControlEvent | HealthEvent


class EventHub:
    """The service's live events, and those who watch them."""

    def __init__(self) -> None:
        self._watchers: list[Callable[[Event], None]] = []

    def emit(self, event: Event) -> None:
        for watcher in tuple(self._watchers):
            try:
                watcher(event)
            except Exception:  # a display's fault must not reach the cycle
                get_logger(feeder=event.feeder).exception("event_watcher_failed")

    def control(self, feeder: str, at: datetime, action: Action, by: str, reason: str) -> None:
        """Log and emit what an operator has asked for."""
        get_logger(feeder=feeder).info("control", action=action, by=by, reason=reason)
        self.emit(ControlEvent(feeder=feeder, at=at, action=action, by=by, reason=reason))

    @contextmanager
    def watching(self, watcher: Callable[[Event], None]) -> Iterator[None]:
        """Call `watcher` on the event loop with every event."""
        self._watchers.append(watcher)
        try:
            yield
        finally:
            self._watchers.remove(watcher)

    @contextmanager
    def subscribe(self) -> Iterator[asyncio.Queue[Event]]:
        """A queue of events. A reader that falls behind loses the oldest."""
        unread: asyncio.Queue[Event] = asyncio.Queue(MAX_UNREAD)

        def put(event: Event) -> None:
            if unread.full():
                unread.get_nowait()
            unread.put_nowait(event)

        with self.watching(put):
            yield unread
