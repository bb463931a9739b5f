"""The checks of readings against their campaign, before anything is estimated from them."""

import math
from collections.abc import Iterable
from dataclasses import replace
from statistics import median

from orchestrator.campaign.bus_names import BusFinder
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading, ReadingKey
from orchestrator.campaign.readings.table import ReadingInKilovolts, ReadingsTable
from orchestrator.campaign.readings.unit_checks import unit_and_sign_errors
from orchestrator.errors import InputError
from orchestrator.files.problems import Problems, did_you_mean
from orchestrator.grid.feeder import Feeder

_SQRT3 = math.sqrt(3)


def check_readings(campaign: Campaign, readings: Iterable[Reading]) -> list[Reading]:
    """The readings in per unit, spelled as the feeder is, each once and naming its device.

    Only what spoils the whole table is refused here. One bad sensor is the estimator's to find.
    """
    table = readings if isinstance(readings, ReadingsTable) else None
    source = str(table.path) if table is not None else "readings"
    resolver = _NameResolver(campaign)
    checked: dict[ReadingKey, Reading] = {}
    faults: dict[str, Reading] = {}  # each cause once, at its first row
    for given in readings:
        try:
            reading = resolver.resolve(given)
        except InputError as error:
            faults.setdefault(str(error), given)
            continue
        earlier = checked.setdefault(reading.key, reading)
        if earlier is not reading and earlier != reading:
            cause = f"disagrees with another reading of bus {reading.bus!r} in this slot. Keep one."
            faults.setdefault(cause, given)
    if faults:
        Problems(
            f"{source}, {_row(table, at)}: {cause}" for cause, at in faults.items()
        ).raise_any()
    if not checked:
        raise InputError(f"{source}: there are none to estimate from.")
    result = _in_per_unit(list(checked.values()), campaign.grid, source)
    Problems(f"{source}: {cause}" for cause in unit_and_sign_errors(campaign, result)).raise_any()
    return result


def _row(table: ReadingsTable | None, reading: Reading) -> str:
    line = table.lines.get(reading.key) if table else None
    return f"row {line}" if line else f"slot {reading.slot}"


class _NameResolver:
    """The campaign's own bus, phase and device for each reading."""

    def __init__(self, campaign: Campaign) -> None:
        self._finder = BusFinder(campaign.grid)
        self._phases: dict[str, dict[str, list[str]]] = {}  # the ids, by bus and phase
        for device in campaign.devices:
            for phase in campaign.phases_of(device):
                self._phases.setdefault(device.bus, {}).setdefault(phase, []).append(device.id)
        self._by_id = {device.id: device.bus for device in campaign.devices}
        self._unknown: dict[str, str] = {}

    def resolve(self, reading: Reading) -> Reading:
        if reading.phase not in self._phases.get(reading.bus, ()):
            bus = self._bus(str(reading.bus))
            reading = replace(reading, bus=bus, phase=self._phase(bus, reading.phase or ""))
        if reading.device not in self._phases[reading.bus][reading.phase]:
            reading = replace(reading, device=self._device(reading))
        if reading.slot < 1:
            raise InputError("slots count from 1. Renumber them.")
        values = reading.u_pu, reading.theta_deg, reading.p_kw, reading.q_kvar
        if not math.isfinite(sum(filter(None, values))):  # NaN is how arrays say "not measured"
            u, theta, p, q = (v if v is not None and math.isfinite(v) else None for v in values)
            reading = replace(reading, u_pu=u, theta_deg=theta, p_kw=p, q_kvar=q)
        return reading

    def _device(self, reading: Reading) -> str:
        ids, given = self._phases[reading.bus][reading.phase], (reading.device or "").casefold()
        named = (
            next((id_ for id_ in self._by_id if id_.casefold() == given), None) if given else None
        )
        if named in ids or (named is None and len(ids) == 1):
            return named or ids[0]
        where = f"bus {reading.bus!r}" + (reading.phase and f", phase {reading.phase}")
        if named:
            raise InputError(f"{named} does not read {where}. Correct the row, or the campaign.")
        raise InputError(f"{where} is read by {' and '.join(ids)}. Name one in a column device.")

    def _bus(self, name: str) -> str:
        bus = self._finder.find(name)
        if bus is not None and bus in self._phases:
            return bus
        if name not in self._unknown:
            self._unknown[name] = self._why_not(name, bus)
        raise InputError(self._unknown[name])

    def _why_not(self, name: str, bus: str | None) -> str:
        if bus is not None:
            return (
                f"the campaign has no device at bus {bus!r}. Add a meter there, or drop its rows."
            )
        if name in self._by_id:
            return f"{name!r} is a device. Give its bus, {self._by_id[name]!r}."
        if nearest := did_you_mean(name, self._phases):
            return f"the feeder has no energised bus {name!r}.{nearest}"
        return self._finder.why_not(name)

    def _phase(self, bus: str, phase: str) -> str:
        phases = self._phases[bus]
        if phase.lower() in phases:
            return phase.lower()
        if not phase and len(phases) == 1:
            return next(iter(phases))
        if "" in phases:
            raise InputError(
                "the feeder is balanced. Leave phase empty, and give three-phase power."
            )
        given = f"no phase {phase!r}" if phase else "several phases"
        raise InputError(
            f"bus {bus!r} has {given} with a device. Give a row for each of {', '.join(phases)}."
        )


def _in_per_unit(readings: list[Reading], feeder: Feeder, source: str) -> list[Reading]:
    u_pu = {
        index: each.u_kv / feeder.nodes[feeder.phase_nodes[each.bus][each.phase]].base_kv
        for index, each in enumerate(readings)
        if isinstance(each, ReadingInKilovolts)
    }
    if not u_pu:
        return readings
    typical = median(u_pu.values())
    # A balanced feeder's base is line to line, but its meters may well read to neutral.
    scale = _SQRT3 if feeder.balanced and abs(typical * _SQRT3 - 1) < 0.2 else 1.0
    if not feeder.balanced and abs(typical / _SQRT3 - 1) < 0.2:
        raise InputError(f"{source}: the voltages look line to line. Give each phase to neutral.")
    if abs(typical * scale - 1) > 0.3:
        raise InputError(
            f"{source}: the voltages come to about {typical:.3g} times the buses' own. "
            "Check the unit in the header, and the feeder's base voltage."
        )
    for index, value in u_pu.items():
        r = readings[index]
        readings[index] = Reading(
            r.slot, r.bus, r.phase, value * scale, r.theta_deg, r.p_kw, r.q_kvar, r.device
        )
    return readings
