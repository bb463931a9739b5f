"""Readings and loads as CSV and JSON. Each row or object says how old and how valid it is."""

import csv
import io
import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields
from datetime import datetime
from typing import Any, Literal

from orchestrator.campaign.readings.reading import Reading
from orchestrator.probing.estimation.results import Power, Result
from orchestrator.service.report import CycleReport, CycleStatus

Subject = Literal["loads", "readings"]

_COLUMNS = {
    "loads": ["bus", *Power.model_fields, "support"],
    "readings": [field.name for field in fields(Reading) if field.name != "device"],
}
_ADDED_COLUMNS = {"loads": ["p_low_kw", "p_high_kw"], "readings": ["device"]}
"""They come last, so that the released columns keep their places."""
_FORMULA_STARTS = ("=", "+", "-", "@")


class Stamp(Result):
    """Which cycle some numbers come from, and whether they may still be used."""

    feeder: str
    cycle_id: str
    dispatch_at: datetime
    status: CycleStatus
    reason: str | None
    measured_at: datetime | None
    age_s: float | None
    valid: bool
    valid_until: datetime

    @classmethod
    def of(cls, report: CycleReport, now: datetime) -> "Stamp":
        named = report.model_dump(include=set(Stamp.model_fields))
        age_s, valid = report.age_s(now), report.is_valid(now)
        return Stamp(**named, measured_at=report.measured_at, age_s=age_s, valid=valid)

    @property
    def sentence(self) -> str:
        validity = "valid until" if self.valid else "EXPIRED at"
        return (
            f"Cycle {self.cycle_id}, {self.status}: measured {self.measured_at:%Y-%m-%d %H:%M:%S} "
            f"UTC, {self.age_s:.0f} s before this export; {validity} "
            f"{self.valid_until:%Y-%m-%d %H:%M:%S} UTC."
        )


def csv_lines(subject: Subject, reports: Iterable[CycleReport], now: datetime) -> Iterator[str]:
    return map(csv_line, table_rows(subject, reports, now, mode="json"))


def table_rows(
    subject: Subject, reports: Iterable[CycleReport], now: datetime, mode: Literal["json", "python"]
) -> Iterator[list[Any]]:
    """The header first. In `json` mode, times are text."""
    columns = _COLUMNS[subject] + [name for name in Stamp.model_fields if name != "reason"]
    columns += _ADDED_COLUMNS[subject]
    # In a readings file, a plain `valid` would speak of the reading.
    yield ["estimate_valid" if name == "valid" else name for name in columns]
    for report in reports:
        stamp = Stamp.of(report, now).model_dump(mode=mode)
        for row in _rows(subject, report):
            cells = row | stamp
            yield [cells[name] for name in columns]


def json_lines(subject: Subject, reports: Iterable[CycleReport], now: datetime) -> Iterator[str]:
    for report in reports:
        stamp = Stamp.of(report, now).model_dump(mode="json")
        yield json.dumps(stamp | {subject: _rows(subject, report)}) + "\n"


def _rows(subject: Subject, report: CycleReport) -> list[dict[str, Any]]:
    if subject == "readings":
        return [asdict(reading) for reading in report.readings]
    return [load.model_dump() for load in report.loads]


def csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(map(_cell, cells))
    return line.getvalue()


def _cell(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS):
        return f"'{value}"
    return value
