"""The classic mistakes of unit and sign, which spoil a whole column of readings.

Each test needs several devices to agree, so that one faulty sensor cannot set it off.
"""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from operator import attrgetter
from statistics import median
from weakref import WeakKeyDictionary

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings import Reading
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import Feeder
from orchestrator.grid.powerflow import base_case

_FAR_TOO_LARGE = 20.0
_FAR_TOO_SMALL = 0.004
_SIGN_EVIDENCE = 6.0
"""In chi-square, beyond that of the one most telling device."""
_ANGLES_FAR_TOO_CLOSE = 0.12
"""Of the spread expected; radians give 0.017."""


@dataclass(frozen=True)
class _Bus:
    """What the feeder file expects at a bus."""

    injection_kva: complex = 0j
    size_kva: float = 0.0
    generation_kva: float = 0.0


_NO_LOAD = _Bus()
_expected_by_feeder: WeakKeyDictionary[Feeder, dict[str, _Bus]] = WeakKeyDictionary()
_voltages_by_feeder: WeakKeyDictionary[Feeder, dict[str, complex]] = WeakKeyDictionary()


def classic_mistakes(campaign: Campaign, readings: Sequence[Reading]) -> Iterator[str]:
    u_pu = _by_bus(readings, "u_pu")
    wrong_volts = list(_voltage_unit(u_pu))
    yield from wrong_volts
    if campaign.data == "phasor":
        yield from _angle_unit(campaign.grid, readings, {} if wrong_volts else u_pu)
    for column, unit, along in (("p_kw", "W", 1), ("q_kvar", "var", 1j)):
        powers = _by_bus(readings, column)
        wrong_unit = list(_power_unit(campaign, powers, column, unit))
        yield from wrong_unit
        if not wrong_unit and _opposes_the_file(campaign, powers, along):
            yield from _sign(campaign, readings, column)


def _by_bus(readings: Sequence[Reading], column: str) -> dict[str, list[float]]:
    values: dict[str, list[float]] = {}
    for reading, value in zip(readings, map(attrgetter(column), readings), strict=True):
        if value is not None:
            values.setdefault(reading.bus, []).append(value)
    return values


def _most(suspects: Sequence[object], devices: int) -> bool:
    return len(suspects) > devices / 2


def _voltage_unit(u_pu: dict[str, list[float]]) -> Iterator[str]:
    odd = [min(values) for values in u_pu.values() if min(values) > 1.5 or max(values) < 0.65]
    if _most(odd, len(u_pu)):
        typical = median(odd)
        unit, heading = ("volts", "u_v") if typical > 70 else ("kV", "u_kv")
        if 88 < typical < 108:
            unit, heading = "percent", "u_percent"
        remedy = f"which looks like {unit}. Give per unit, or head the column {heading}"
        if abs(typical * math.sqrt(3) - 1) < 0.1 or abs(typical / math.sqrt(3) - 1) < 0.1:
            remedy = "which is off by √3. Divide a phase voltage by the line-to-neutral base"
        elif typical < 0.1:
            remedy = "as on a dead feeder. Leave the cells empty where nothing was measured"
        yield f"u_pu is about {typical:.4g}, {remedy}."


def _angle_unit(
    feeder: Feeder, readings: Sequence[Reading], u_pu: dict[str, list[float]]
) -> Iterator[str]:
    angles = _by_bus(readings, "theta_deg")
    small = [bus for bus, values in angles.items() if max(values) < 6.3 and min(values) > -6.3]
    if feeder.balanced:
        suspect = len(small) == len(angles) >= 4 and _too_close(feeder, angles, u_pu)
    else:
        # Two phases of one bus are 120 degrees apart, so they cannot both be small.
        measured = {(r.bus, r.phase) for r in readings if r.theta_deg is not None}
        several = {bus for bus in angles if sum((bus, phase) in measured for phase in "abc") > 1}
        suspect = len(several) > 1 and _most([bus for bus in small if bus in several], len(several))
    if suspect and not any(any(values) for values in angles.values()):
        yield "theta_deg is 0 throughout. Leave it empty, and set data: magnitude in the campaign."
    elif suspect:
        yield (
            "theta_deg varies far too little for this feeder, which looks like radians. "
            "Give degrees against one common reference, or head the column theta_rad."
        )


def _too_close(
    feeder: Feeder, angles: dict[str, list[float]], u_pu: dict[str, list[float]]
) -> bool:
    """Against the base case's spread of angles, scaled down if the voltages show light load."""
    voltages = _base_voltages(feeder)
    if not voltages:
        return False
    expected = _spread([math.degrees(cmath.phase(voltages[bus])) for bus in angles])
    found = _spread([angle for values in angles.values() for angle in values])
    if found >= _ANGLES_FAR_TOO_CLOSE * expected:
        return False
    u_expected = _spread([abs(voltages[bus]) for bus in u_pu])
    u_found = _spread([u for values in u_pu.values() for u in values])
    return found * u_expected <= _ANGLES_FAR_TOO_CLOSE * expected * u_found


def _spread(values: Sequence[float]) -> float:
    return max(values) - min(values) if values else 0.0


def _power_unit(
    campaign: Campaign, powers: dict[str, list[float]], column: str, unit: str
) -> Iterator[str]:
    expected = _expected(campaign.grid)
    ratings = {inverter.bus: inverter.kva for inverter in campaign.inverters}
    large, loaded = [], []
    for bus, values in powers.items():
        peak, load_kva = max(max(values), -min(values)), expected.get(bus, _NO_LOAD).size_kva
        size_kva = load_kva + ratings.get(bus, 0.0)
        if size_kva:
            large.append(peak / size_kva)
        if load_kva:
            loaded.append(peak / size_kva)
    stem = column[0]
    if len(suspects := [x for x in large if x > _FAR_TOO_LARGE]) > 1 and _most(
        suspects, len(large)
    ):
        yield (
            f"{column} reaches about {median(suspects):.0f} times the buses' loads and ratings, "
            f"which looks like {unit}. Give k{unit}, or head the column {stem}_{unit.lower()}."
        )
    elif column == "p_kw" and len(loaded) > 2 and 0 < max(loaded) < _FAR_TOO_SMALL:
        yield (
            f"p_kw stays under {max(loaded):.2%} of the buses' loads and ratings, which looks like "
            "MW. Give kW and kvar, or head the columns p_mw and q_mvar."
        )


def _opposes_the_file(campaign: Campaign, powers: dict[str, list[float]], along: complex) -> bool:
    """Whether the mean powers fit the feeder file much better with their sign reversed."""
    feeder, expected = campaign.grid, _expected(campaign.grid)
    ratings = {inverter.bus: inverter.kva for inverter in campaign.inverters}
    evidence = []
    for bus, values in powers.items():
        filed = expected.get(bus, _NO_LOAD)
        # Generation comes and goes, so it widens the range by all of its size.
        sigma = math.hypot(
            0.5 * filed.size_kva, 0.5 * ratings.get(bus, 0), 2 * filed.generation_kva
        )
        if filed.size_kva:
            mean = sum(values) / len(values) * len(feeder.phase_nodes[bus])
            gain = -4 * mean * (filed.injection_kva / along).real / sigma**2
            evidence.append(max(-16.0, min(gain, 16.0)))
    return sum(evidence) - max(evidence, default=0.0) > _SIGN_EVIDENCE


def _sign(campaign: Campaign, readings: Sequence[Reading], column: str) -> Iterator[str]:
    """A feeder may really export. It then still raises its voltage with each injection."""
    probed = {inverter.bus for inverter in campaign.inverters}
    series: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for reading in readings:
        power = getattr(reading, column)
        if reading.bus in probed and power is not None and reading.u_pu is not None:
            series.setdefault((reading.bus, reading.phase), []).append((power, reading.u_pu))
    covariance = 0.0
    for pairs in series.values():
        mean_u_pu = sum(u for _, u in pairs) / len(pairs)
        covariance += sum((power - pairs[0][0]) * (u - mean_u_pu) for power, u in pairs)
    if covariance <= 0:
        yield (
            f"{column} looks reversed in sign: loads seem to generate. Give the net injection, "
            "negative at a load and positive at the feeder head."
        )


def _expected(feeder: Feeder) -> dict[str, _Bus]:
    if feeder not in _expected_by_feeder:
        buses: dict[str, _Bus] = {}
        generation = dict.fromkeys((each.bus for each in feeder.generators), 0.0)
        for generator in feeder.generators:
            generation[generator.bus] += generator.kva
        for load in feeder.loads:
            so_far = buses.get(load.bus, _NO_LOAD)
            injection = so_far.injection_kva - complex(load.p_kw, load.q_kvar)
            buses[load.bus] = _Bus(
                injection, so_far.size_kva + load.kva, generation.get(load.bus, 0)
            )
        head = _Bus(
            -sum(bus.injection_kva for bus in buses.values()),
            sum(bus.size_kva for bus in buses.values()),
            sum(generation.values()),
        )
        _expected_by_feeder[feeder] = buses | dict.fromkeys(feeder.source_buses, head)
    return _expected_by_feeder[feeder]


def _base_voltages(feeder: Feeder) -> dict[str, complex]:
    if feeder not in _voltages_by_feeder:
        try:
            state = base_case(feeder).state[:, 0].tolist()
        except PowerFlowError:
            state = []
        _voltages_by_feeder[feeder] = {
            node.bus: v for node, v in zip(feeder.nodes, state, strict=False)
        }
    return _voltages_by_feeder[feeder]
