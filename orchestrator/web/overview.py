"""A feeder at a glance: what the store holds, what is live, and what needs attention."""

from datetime import datetime

from orchestrator.probing.estimation.results import Result
from orchestrator.service.reporting import health
from orchestrator.service.reporting.notices import Cause, Notice, gravest_first
from orchestrator.service.reporting.status import FeederStatus, LiveCycle
from orchestrator.service.store.queries import StoredFeeder


class Live(Result):
    next_start_at: datetime
    next_dispatch_at: datetime
    """Of the running cycle or the last, if that is still to come, and else of the next."""
    held_by: str | None
    """The pause or blackout that would skip the next cycle."""
    cycle: LiveCycle | None
    agents: int
    agents_online: int


class Overview(StoredFeeder):
    at: datetime
    live: Live | None
    """None unless the process that answers is running this feeder."""
    attention: tuple[Notice, ...]
    """The gravest first."""
    healthy: bool | None = None
    """As `/healthz` and the metrics have it. None unless the process that answers is running it."""

    @classmethod
    def of(cls, stored: StoredFeeder, status: FeederStatus | None, now: datetime) -> "Overview":
        fields = dict(stored)
        if status:  # a pause holds even when the store could not take it
            fields |= {"paused_since": status.paused_since, "pause_reason": status.pause_reason}
            live, healthy = _live(status), not health.errors(status.notices)
            return cls(
                **fields,
                at=now,
                live=live,
                attention=_as_sentences(status.notices),
                healthy=healthy,
            )
        notices = health.of_history(
            stored.last_cycle,
            stored.last_estimate,
            stored.pause_reason or "" if stored.paused_since else None,
            now,
        )
        return cls(**fields, at=now, live=None, attention=_as_sentences(gravest_first(notices)))

    @classmethod
    def without_store(cls, status: FeederStatus, cause: str) -> "Overview":
        unknown = dict.fromkeys(StoredFeeder.model_fields) | {"feeder": status.feeder}
        others = [each for each in status.notices if each.cause != Cause.STORE_UNREADABLE]
        notices = (Notice.of("error", Cause.STORE_UNREADABLE, cause), *others)
        status = status.model_copy(update={"notices": notices})
        return cls.of(StoredFeeder.model_validate(unknown), status, status.at)


def _as_sentences(notices: tuple[Notice, ...]) -> tuple[Notice, ...]:
    def sentence(notice: Notice) -> str:
        text = notice.message
        return f"Unhealthy: {text}" if notice.level == "error" else text[0].upper() + text[1:]

    return tuple(notice.model_copy(update={"message": sentence(notice)}) for notice in notices)


def _live(status: FeederStatus) -> Live:
    dispatches = [each.dispatch_at for each in (status.cycle, status.last_cycle) if each]
    return Live(
        next_start_at=status.next_start_at,
        next_dispatch_at=min(at for at in (*dispatches, status.next_dispatch_at) if at > status.at),
        held_by=status.held_by,
        cycle=status.cycle,
        agents=len(status.agents),
        agents_online=sum(agent.online for agent in status.agents),
    )
