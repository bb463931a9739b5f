"""The record of one cycle: what was planned, what happened, and what was learned."""

import json
from datetime import UTC, datetime
from typing import Any, Literal

from pydantic_core import to_json

from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.state import FeederState
from orchestrator.probing.assessment.report import Accuracy, CheckReport
from orchestrator.probing.design.plan import Plan
from orchestrator.probing.dispatch.results import Assurance, Envelope, Headroom, Outlook
from orchestrator.probing.estimation.results import BusLoad, Estimate, Result

CycleStatus = Literal["running", "complete", "degraded", "skipped", "aborted", "failed"]
StepName = Literal["check", "plan", "arm", "probe", "collect", "estimate", "report"]
Trigger = Literal["schedule", "request"]

FOR_DISPATCHER = (
    "feeder", "cycle_id", "dispatch_at", "status", "reason", "revision",
    "measured_at", "age_s", "valid", "valid_until", "loads", "total", "started_at", "notes",
    "outlook", "envelopes", "assurance", "guidance_problem",
)  # fmt: skip


def utc(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


class StepTime(Result):
    """When one step of a cycle began and ended, and its outcome in a few words."""

    step: StepName
    began_at: datetime
    ended_at: datetime | None = None
    detail: str = ""


class Participant(Result):
    """One device's part in a cycle."""

    id: str
    bus: str
    role: Literal["probing", "measuring", "absent"]
    problem: str | None = None
    """Why it did less than the campaign expects of it."""
    clock_offset_s: float | None = None
    """How far its wall clock was ahead of the service's."""
    clock_error_s: float | None = None
    """The most that its times can be wrong by, after correction."""
    step_delay_s: float | None = None
    """The most that any of its steps came after the planned instant."""


class Dropped(Result):
    """A slot's reading that was not used."""

    agent: str
    slot: int
    reason: str


class Interval(Result):
    """When the slots fall."""

    start_at: datetime
    end_at: datetime
    response_s: float
    """How long the slowest device that settles within a slot takes to do so."""


class Identifiability(Result):
    """What the check found that the cycle's devices and probes could identify."""

    identifiable: bool
    theorem_holds: bool
    min_slots: int | None
    summary: str
    accuracy: Accuracy

    @classmethod
    def of(cls, check: CheckReport) -> "Identifiability":
        return cls(
            identifiable=check.identifiable,
            theorem_holds=check.theorem.holds,
            min_slots=check.theorem.min_slots,
            summary=check.summary,
            accuracy=check.accuracy,
        )


class CycleReport(Result):
    """The record of one cycle, as it is stored and as the dispatcher's message is cut from it."""

    feeder: str
    cycle_id: str
    dispatch_at: datetime
    valid_until: datetime
    """The next dispatch, by when a newer report is due."""
    trigger: Trigger
    status: CycleStatus
    reason: str | None = None
    started_at: datetime
    finished_at: datetime | None = None
    interrupted: bool = False
    """The service did not see this cycle through before its dispatch."""
    revision: int = 0
    """How many times late readings have had it estimated again."""
    notes: tuple[str, ...] = ()
    timeline: tuple[StepTime, ...] = ()
    agents: tuple[Participant, ...] = ()
    state: FeederState | None = None
    check: Identifiability | None = None
    plan: Plan | None = None
    interval: Interval | None = None
    """None unless the agents were, or were about to be, committed."""
    readings: tuple[Reading, ...] = ()
    dropped: tuple[Dropped, ...] = ()
    estimate: Estimate | None = None
    outlook: Outlook | None = None
    """With the next four, the fields of `Guidance`, from `dispatch_at` to `valid_until`."""
    envelopes: tuple[Envelope, ...] = ()
    assurance: Assurance | None = None
    headroom: tuple[Headroom, ...] = ()
    guidance_problem: str | None = None

    @property
    def has_estimate(self) -> bool:
        return self.status in ("complete", "degraded")

    @property
    def loads(self) -> tuple[BusLoad, ...]:
        """Empty unless the estimate is good."""
        return self.estimate.loads if self.estimate and self.has_estimate else ()

    @property
    def heard(self) -> set[str]:
        """The ids of the devices with a usable reading. Readings from 0.1.0 name only a bus."""
        places = {(reading.device, reading.bus) for reading in self.readings}
        return {x.id for x in self.agents if (x.id, x.bus) in places or (None, x.bus) in places}

    @property
    def measured_at(self) -> datetime | None:
        return self.interval.end_at if self.interval and self.readings else None

    def age_s(self, now: datetime) -> float | None:
        return None if self.measured_at is None else (now - self.measured_at).total_seconds()

    def is_valid(self, now: datetime) -> bool:
        return self.has_estimate and now < self.valid_until

    def with_(self, **changes: object) -> "CycleReport":
        return self.model_copy(update=changes)

    def public(self, now: datetime) -> dict[str, Any]:
        """As JSON values, with its age and validity. A poor estimate shows only why it is poor."""
        fields = self.model_dump(exclude={"estimate": {"loads"}})
        good = self.estimate if self.has_estimate else None
        if self.estimate and not good:
            fields["estimate"] = self.estimate.model_dump(
                include={"good", "reason", "findings", "fit"}
            )
        fields |= {
            "measured_at": self.measured_at,
            "age_s": self.age_s(now),
            "valid": self.is_valid(now),
            "loads": self.loads,
            "total": good.total if good else None,
        }
        public: dict[str, Any] = json.loads(to_json(fields, inf_nan_mode="null"))
        return public

    def for_dispatcher(self, now: datetime) -> bytes:
        public = self.with_(plan=None, agents=(), readings=self.readings[:1]).public(now)
        return json.dumps({"version": 1} | {key: public[key] for key in FOR_DISPATCHER}).encode()
