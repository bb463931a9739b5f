"""The readings table, from CSV or xlsx."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from orchestrator.campaign.readings.reading import Reading, ReadingKey
from orchestrator.errors import InputError
from orchestrator.files.columns import KILOVARS, KILOWATTS, Column
from orchestrator.files.problems import Problems
from orchestrator.files.tables import Row, Table, read_table

MAX_SLOT = 10_000

_DEGREES = {"deg": 1.0, "degree": 1.0, "degrees": 1.0, "°": 1.0}
_RADIANS = dict.fromkeys(("rad", "radian", "radians"), math.degrees(1))
_KILOVOLTS = {"kv": 1.0, "v": 1e-3, "volt": 1e-3, "volts": 1e-3}
_COLUMNS = (
    Column("slot", units={"": 1.0}),
    Column("bus", ("node", "busname")),
    Column("phase", ("ph",), required=False),
    Column(
        "u_pu", ("u", "v", "vm", "voltage"), {"pu": 1.0, "%": 0.01, "percent": 0.01, **_KILOVOLTS}
    ),
    Column("theta_deg", ("theta", "θ", "angle", "va"), _DEGREES | _RADIANS, required=False),
    Column("p_kw", ("p", "activepower"), KILOWATTS),
    Column("q_kvar", ("q", "reactivepower"), KILOVARS),
    Column("device", ("deviceid",), required=False),
    Column("time", ("timestamp",), required=False),
    Column("measured_at", required=False),  # the time, in the service's exports
    Column("valid", required=False),
)
_PHASES = {"a": "a", "b": "b", "c": "c", "1": "a", "2": "b", "3": "c", "abc": ""}
_PHASE = re.compile(r"(?:phase|ph|l)? ?(abc|[abc123])(?:-?n|[.,]0)?")


@dataclass(frozen=True, slots=True)
class ReadingInKilovolts(Reading):
    """A reading whose `u_pu` is None until `check_readings` brings the bus's base voltage."""

    u_kv: float = math.nan


class ReadingsTable(list[Reading]):
    """Readings that remember their rows, so that later checks can name them."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.lines: dict[ReadingKey, int] = {}


def read_readings(path: Path | str) -> list[Reading]:
    """One cycle's readings, in order of slot, bus and phase.

    A row repeated exactly counts once. Rows that a column `valid` marks false, as in the service's
    exports, are left out.

    Args:
        path: A CSV or xlsx table with the columns slot, bus, phase, u_pu, theta_deg, p_kw, q_kvar.

    Raises:
        InputError: The table cannot be read. `problems` names each faulty row.
    """
    table = read_table(Path(path), _COLUMNS)
    return _one_cycle(Path(path), table, table.rows)


def read_cycles(path: Path | str) -> dict[datetime, list[Reading]]:
    """The readings of each cycle, by the column `time`, in time order."""
    table = read_table(Path(path), _COLUMNS)
    if not table.units.keys() & {"time", "measured_at"}:
        raise InputError(f"{path}: no column time. Give the start of each row's cycle in ISO 8601.")
    by_text: dict[str, list[Row]] = {}
    for row in table.rows:
        by_text.setdefault(_time_text(row), []).append(row)
    by_time: dict[datetime, list[Row]] = {}
    cycles, problems = {}, Problems()
    for text, rows in by_text.items():
        with problems.collect():
            by_time.setdefault(_time(text, rows[0]), []).extend(rows)
    for time in sorted(by_time):
        with problems.collect():
            cycles[time] = _one_cycle(Path(path), table, by_time[time])
    problems.raise_any()
    return dict(cycles)


def _one_cycle(path: Path, table: Table, rows: Iterable[Row]) -> ReadingsTable:
    readings, problems = ReadingsTable(path), Problems()
    first: dict[ReadingKey, tuple[Reading, Row]] = {}
    for row in rows:
        if row.cells.get("valid", "").casefold() in ("false", "no", "0"):
            continue
        with problems.collect():
            reading = _reading(row, in_kilovolts=table.units["u_pu"] in _KILOVOLTS)
            earlier, earlier_row = first.setdefault(reading.key, (reading, row))
            if earlier is not reading and earlier != reading:
                remedy = (
                    "Delete one, or correct its slot, bus, phase or device."
                    if _time_text(row) == _time_text(earlier_row)
                    else "Their times differ: for several cycles, use `gridprobe backtest`."
                )
                raise row.error(
                    f"disagrees with row {earlier_row.line} on slot {reading.slot} at bus "
                    f"{reading.bus!r}. {remedy}"
                )
    problems.raise_any()
    readings.lines = {key: row.line for key, (_, row) in first.items()}
    readings.extend(first[key][0] for key in sorted(first))
    return readings


def _time_text(row: Row) -> str:
    return row.cells.get("time") or row.cells.get("measured_at", "")


def _time(text: str, row: Row) -> datetime:
    example = "2024-03-31T14:30:00Z, or with its offset from UTC"
    try:
        time = datetime.fromisoformat(text.upper().replace(" UTC", "Z"))
        if time.tzinfo is None:
            raise row.error(f"time {text!r} names no zone. Write it as {example}.")
        return time.astimezone(UTC)
    except (ValueError, OverflowError):
        raise row.error(f"time {text[:40]!r} is not ISO 8601. Write it as {example}.") from None


def _reading(row: Row, *, in_kilovolts: bool) -> Reading:
    slot = row.number("slot")
    if not slot.is_integer() or not 1 <= slot <= MAX_SLOT:
        raise row.error(
            f"slot is {slot:g}. Count slots in whole numbers from 1, up to {MAX_SLOT:,}."
        )
    key = int(slot), row.text("bus"), _phase(row)
    u, *rest = (row.optional_number(name) for name in ("u_pu", "theta_deg", "p_kw", "q_kvar"))
    theta_deg, p_kw, q_kvar = rest
    device = None if row.is_blank("device") else row.text("device")
    if in_kilovolts and u is not None:
        return ReadingInKilovolts(*key, None, theta_deg, p_kw, q_kvar, device, u)
    return Reading(*key, u, theta_deg, p_kw, q_kvar, device)


def _phase(row: Row) -> str:
    if row.is_blank("phase"):
        return ""
    if not (match := _PHASE.fullmatch(row.text("phase").casefold())):
        raise row.error(
            f"phase {row.text('phase')[:20]!r} is not known. Write a, b or c (or L1 to L3, "
            "or 1 to 3), and nothing on a balanced feeder."
        )
    return _PHASES[match[1]]
