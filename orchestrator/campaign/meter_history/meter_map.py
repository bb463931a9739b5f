"""Which bus each meter is on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from orchestrator.campaign.bus_names import BusFinder
from orchestrator.campaign.meter_history.clock import instant_s
from orchestrator.campaign.meter_history.settings import MeterData
from orchestrator.errors import InputError
from orchestrator.files.columns import Column
from orchestrator.files.names import NameFinder
from orchestrator.files.problems import Problems
from orchestrator.files.tables import Row, read_table
from orchestrator.grid.feeder import Feeder, NamedLoad

METER_HEADINGS = (
    "meter", "meterid", "meternumber", "meterno", "metername", "meterserial", "nmi", "mpan",
    "usagepoint", "usagepointid", "servicepoint", "servicepointid",
)  # fmt: skip

_COLUMNS = (
    Column("meter", METER_HEADINGS),
    Column("bus", ("busname", "busid", "node"), required=False),
    Column("load", ("loadname", "loadid"), required=False),
    Column("multiplier", units={"": 1.0}, required=False),
    Column("from", ("installed",), required=False),
    Column("until", ("to", "removed"), required=False),
)
_SHORTEST_ID_MASKED = 5
"""Shorter ones cannot be told from a message's own words and row numbers."""


@dataclass(frozen=True)
class CustomerMeter:
    """A billing meter's place on the feeder, its multiplier and its time in service."""

    bus: str
    load: str | None = None
    row: int | None = None
    """Of the map."""
    multiplier: float = 1.0
    from_s: float = -math.inf
    until_s: float = math.inf
    """It counts for the intervals that end after `from_s`, and no later than this."""


class MeterMap:
    """The meters that the files may name, by number. Without a table, each bus and load is one."""

    def __init__(self, feeder: Feeder, settings: MeterData) -> None:
        self.path = settings.map
        self._loads = feeder.named_loads
        if self.path:
            named = _read_map(self.path, feeder, settings)
        else:
            named = {load.name: CustomerMeter(load.bus, load.name) for load in self._loads}
            named |= {bus: CustomerMeter(bus) for bus in feeder.phase_nodes}
        self.ids = tuple(named)
        self.meters = tuple(named.values())
        self._numbers = {name: number for number, name in enumerate(named)}
        self._finder = NameFinder(named)

    def find(self, name: str) -> int | None:
        found = self._finder.find(name)
        if found is None and not self.path:
            found = self._finder.find(_without_class(name))
        return None if found is None else self._numbers[found]

    def unmetered_loads(self, meters: Sequence[CustomerMeter]) -> list[NamedLoad]:
        """The loads that these meters leave out, on buses where they are given load by load."""
        by_load = {x.bus for x in meters} - {x.bus for x in meters if x.load is None}
        metered = {x.load for x in meters}
        return [x for x in self._loads if x.bus in by_load and x.p_kw and x.name not in metered]

    def masked(self, message: str) -> str:
        """The message less any meter's id, which a file's name or a stray cell may bring in."""
        for name in self.ids if self.path else ():
            if len(name) >= _SHORTEST_ID_MASKED:
                message = message.replace(name, "<meter>")
        return message


def _read_map(path: Path, feeder: Feeder, settings: MeterData) -> dict[str, CustomerMeter]:
    table = read_table(path, _COLUMNS, short_rows=True)
    if not {"bus", "load"} & table.units.keys():
        raise InputError(f"{path}: no column bus or load. Add one, to say where each meter is.")
    places, problems = _Places(feeder), Problems()
    meters: dict[str, CustomerMeter] = {}
    for row in table.rows:
        with problems.collect():
            meter = CustomerMeter(
                *places.of(row),
                row.line,
                1.0 if row.is_blank("multiplier") else row.number("multiplier"),
                _instant_s(row, "from", settings, -math.inf),
                _instant_s(row, "until", settings, math.inf),
            )
            first = meters.setdefault(row.text("meter"), meter)
            if vars(first) | {"row": row.line} != vars(meter):
                raise row.error(f"row {first.row} has this meter too, differently. Keep one.")
    problems.raise_any()
    return meters


class _Places:
    """Finds the bus and the load that a row of the map names."""

    def __init__(self, feeder: Feeder) -> None:
        self._buses = BusFinder(feeder)
        self._bus_of_load = {load.name: load.bus for load in feeder.named_loads}
        self._loads = NameFinder(self._bus_of_load)

    def of(self, row: Row) -> tuple[str, str | None]:
        if row.is_blank("load"):
            return self._bus(row), None
        load = self._loads.find(row.text("load")) or self._loads.find(
            _without_class(row.text("load"))
        )
        if load is None:
            raise row.error(
                f"the feeder file has no energised load {row.text('load')[:80]!r}. "
                "Correct the name, or give the meter's bus instead."
            )
        bus = self._bus_of_load[load]
        if not row.is_blank("bus") and self._bus(row) != bus:
            raise row.error(f"the feeder file has load {load!r} on bus {bus!r}. Correct one.")
        return bus, load

    def _bus(self, row: Row) -> str:
        name = row.text("bus")
        if bus := self._buses.find(name):
            return bus
        raise row.error(self._buses.why_not(name))


def _without_class(name: str) -> str:
    return name[5:] if name.casefold().startswith("load.") else name


def _instant_s(row: Row, column: str, settings: MeterData, default: float) -> float:
    try:
        return default if row.is_blank(column) else instant_s(row.text(column), settings)
    except ValueError as error:
        raise row.error(f"{column}: {error}") from None
