"""The campaign's `meter_data` section: what the meter history's files leave unsaid."""

from datetime import timedelta, timezone, tzinfo
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import Field, PositiveFloat, field_validator

from orchestrator.campaign.sections.base import Section
from orchestrator.files.times import parse_offset_s

Edge = Literal["start", "end"]


class MeterData(Section):
    """How to read the meter history. A key is needed only where the files are ambiguous."""

    map: Path | None = None
    """A table of each meter's bus or load; relative to the campaign file."""
    unit: Literal["W", "kW", "MW", "Wh", "kWh", "MWh"] | None = None
    """Of values whose file names none. Reactive values take the matching unit."""
    zone: str | None = None
    """Of times without an offset: a name such as America/Chicago, or an offset such as UTC+10."""
    stamped: Edge | None = None
    """Which end of its interval a time marks, where the heading does not say."""
    date_order: Literal["day_first", "month_first"] | None = None
    """How to read 01/02/2024, where a file's other dates do not settle it."""
    decimal_mark: Literal["point", "comma"] | None = None
    """How to read 1,234 and 1.234, where a file's other numbers do not settle it."""
    interval_min: Literal[5, 6, 10, 12, 15, 20, 30, 60] | None = None
    """For a file with too few times to show its interval."""
    synonyms: dict[str, str] = Field(default_factory=dict)
    """A known word, or `ignore`, for each heading, channel or quality flag that is not known."""
    estimated: Literal["use", "skip"] = "use"
    """Whether a value that the utility estimated counts, or is a gap."""
    corrections: Literal["by_name", "by_time"] | None = None
    """Which of two files is the later: the one whose name sorts last, or the one saved last."""
    keep_days: PositiveFloat | None = None
    """Use and hold only this many days, counted back from the newest interval."""

    @field_validator("zone")
    @classmethod
    def _zone_exists(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name


def zone_named(name: str) -> tzinfo:
    if (offset_s := parse_offset_s(name)) is not None:
        return timezone(timedelta(seconds=offset_s))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(
            f"{name!r} is not a time zone. Write one like America/Chicago, UTC or UTC+10"
        ) from None
