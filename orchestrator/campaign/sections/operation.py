"""When and how the service runs a campaign's cycles."""

from datetime import UTC, date, datetime, time, timedelta
from pathlib import Path
from typing import Annotated, Literal, Self, get_args
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from orchestrator.campaign.sections.base import Section
from orchestrator.campaign.sections.devices import Identifier

DEFAULT_LEAD_S = 180.0

Weekday = Literal["mon", "tue", "wed", "thu", "fri", "sat", "sun"]


def _time_of_day(value: object) -> object:
    if isinstance(value, int | float):  # YAML 1.1 reads a bare 16:30 as the number 990
        raise ValueError('write a time of day in quotes, such as "16:30"')
    return value


TimeOfDay = Annotated[time, BeforeValidator(_time_of_day)]


class Blackout(Section):
    """A local time of day at which nothing is probed. It may run past midnight."""

    start: TimeOfDay
    end: TimeOfDay
    """The same as `start` for a whole day."""
    time_zone: str
    """An IANA name, such as Europe/Berlin."""
    days: tuple[Weekday, ...] = ()
    """The days of the week on which it starts; with no `dates` either, every day."""
    dates: tuple[date, ...] = ()
    """Single days on which it starts."""
    reason: str = ""

    @field_validator("time_zone")
    @classmethod
    def _zone_exists(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is no time zone; use a name like Europe/Berlin") from None
        return name

    @field_validator("start", "end")
    @classmethod
    def _is_local(cls, value: time) -> time:
        if value.tzinfo:
            raise ValueError("leave the offset out; `time_zone` gives it")
        return value

    def overlaps(self, begin: datetime, end: datetime) -> bool:
        zone = ZoneInfo(self.time_zone)
        day = begin.astimezone(zone).date() - timedelta(days=1)
        while day <= end.astimezone(zone).date():
            last_day = day + timedelta(days=self.end <= self.start)
            opens = min(_instants(day, self.start, zone))
            closes = max(_instants(last_day, self.end, zone))
            if self._starts_on(day) and opens < end and begin < closes:
                return True
            day += timedelta(days=1)
        return False

    def _starts_on(self, day: date) -> bool:
        if not (self.days or self.dates):
            return True
        return get_args(Weekday)[day.weekday()] in self.days or day in self.dates


def _instants(day: date, at: time, zone: ZoneInfo) -> list[datetime]:
    """Both readings of a local time that a clock change repeats or skips."""
    return [datetime.combine(day, at.replace(fold=fold), zone).astimezone(UTC) for fold in (0, 1)]


class Operation(Section):
    """The schedule of a campaign's cycles, and how long their records are kept."""

    dispatch_every_min: float = Field(default=20.0, ge=0.01, le=7 * 24 * 60)
    """Dispatches fall on multiples of this, in UTC."""
    lead_s: PositiveFloat | None = None
    """How long before each dispatch its cycle starts: 180 s, or the whole period if shorter."""
    reply_timeout_s: PositiveFloat | None = None
    """The silence after which agents are asked again: a twentieth of the lead, 0.25 to 2 s."""
    max_clock_error_s: PositiveFloat | None = None
    """The clock uncertainty at which an agent is left out: 15% of a slot's settled part."""
    group: Identifier | None = None
    """Feeders of one group, such as those of a substation, take turns and never probe at once."""
    blackouts: tuple[Blackout, ...] = ()
    state_file: Path | None = None
    """The feeder's present state, read before each cycle; relative to the campaign file."""
    state_max_age_min: PositiveFloat = 60.0
    """An older state, from the file or over MQTT, is not used."""
    report_receipts: bool = False
    """The dispatcher answers each report, and one counts as delivered only then."""
    keep_days: float | None = Field(default=400.0, gt=0, le=36_500)
    """How long cycles stay in the store; null for ever."""
    keep_details_days: float | None = Field(default=7.0, gt=0, le=36_500)
    """How long their calibrations and the agents' raw results stay; null as long as the cycle."""

    @model_validator(mode="after")
    def _cycles_do_not_overlap(self) -> Self:
        if self.lead_s is not None and self.lead_s > self.period_s:
            raise ValueError(
                f"lead_s ({self.lead_s:g}) is longer than the {self.period_s:g} s between "
                "dispatches; shorten it, or raise dispatch_every_min"
            )
        return self

    @property
    def period_s(self) -> float:
        return round(self.dispatch_every_min * 60, 3)

    @property
    def effective_lead_s(self) -> float:
        """`lead_s`, or its default for this period."""
        return self.lead_s or min(DEFAULT_LEAD_S, self.period_s)

    @property
    def effective_reply_timeout_s(self) -> float:
        """`reply_timeout_s`, or its default for this lead."""
        return self.reply_timeout_s or min(2.0, max(0.25, self.effective_lead_s / 20))

    cycle_s, patience_s = effective_lead_s, effective_reply_timeout_s  # their names in 0.1.0
