"""Checks for a wrong unit or sign, which spoils a whole column of readings.

Each test needs most devices to agree, so that one faulty sensor cannot set it off.
"""

import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from statistics import median

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.expected import Expected, expected_readings
from orchestrator.campaign.readings.reading import Reading

_FAR_TOO_LARGE = 20.0
_FAR_TOO_SMALL = 0.004
_SOME_VARS = 0.1
_SIGN_EVIDENCE = 6.0
"""In chi-square."""
_MOST_EVIDENCE_A_DEVICE = 16.0
_ANGLES_FAR_TOO_CLOSE = 0.12
"""Of the spread expected; radians give 0.017."""

_ByDevice = dict[str, list[float]]


def unit_and_sign_errors(campaign: Campaign, readings: Sequence[Reading]) -> Iterator[str]:
    expected = expected_readings(campaign)
    u_pu = _by_device(readings, "u_pu")
    wrong_volts = list(_voltage_unit(u_pu))
    yield from wrong_volts
    if campaign.data == "phasor":
        yield from _angle_unit(campaign, readings, expected, {} if wrong_volts else u_pu)
    for column, unit in (("p_kw", "W"), ("q_kvar", "var")):
        powers = _by_device(readings, column)
        if wrong_unit := _power_unit(powers, expected, column, unit):
            yield wrong_unit
        elif _is_reversed(campaign, readings, _sign_evidence(powers, expected, column), column):
            yield (
                f"{column} looks reversed in sign: loads seem to generate. Give the net "
                "injection, negative at a load and positive at the feeder head."
            )


def _by_device(readings: Sequence[Reading], column: str) -> _ByDevice:
    values: _ByDevice = {}
    for reading, value in zip(readings, map(attrgetter(column), readings), strict=True):
        if value is not None:
            values.setdefault(reading.device or "", []).append(value)
    return values


def _voltage_unit(u_pu: _ByDevice) -> Iterator[str]:
    odd = [values[0] for values in u_pu.values() if not 0.65 <= values[0] <= 1.5]
    if len(odd) <= len(u_pu) / 2:
        return
    typical = median(odd)
    if abs(typical * math.sqrt(3) - 1) < 0.1 or abs(typical / math.sqrt(3) - 1) < 0.1:
        remedy = "which is off by √3. Divide a phase voltage by the line-to-neutral base"
    elif typical < 0.1:
        remedy = "as on a dead feeder. Leave the cells empty where nothing was measured"
    else:
        unit = "percent" if 88 < typical < 108 else "volts" if typical > 70 else "kV"
        remedy = f"which looks like {unit}. Give per unit, or head the column u_{unit.lower()}"
    yield f"u_pu is about {typical:.4g}, {remedy}."


def _angle_unit(
    campaign: Campaign, readings: Sequence[Reading], expected: dict[str, Expected], u_pu: _ByDevice
) -> Iterator[str]:
    angles = _by_device(readings, "theta_deg")
    if campaign.grid.balanced:
        suspect = len(angles) >= 4 and _too_close(angles, u_pu, expected)
    else:
        # Two phases of one bus are 120 degrees apart, so they cannot both be under 2π.
        measured = {(r.device, r.phase) for r in readings if r.theta_deg is not None}
        several = [
            device for device in angles if sum((device, phase) in measured for phase in "abc") > 1
        ]
        small = sum(max(map(abs, angles[device])) < 6.3 for device in several)
        suspect = small > max(len(several) / 2, 1)
    if suspect and not any(map(any, angles.values())):
        yield "theta_deg is 0 throughout. Leave it empty, and set data: magnitude in the campaign."
    elif suspect:
        yield (
            "theta_deg varies far too little for this feeder, which looks like radians. "
            "Give degrees against one common reference, or head the column theta_rad."
        )


def _too_close(angles: _ByDevice, u_pu: _ByDevice, expected: dict[str, Expected]) -> bool:
    """Against the base case's spread of angles, scaled down if the voltages show light load."""
    least = _ANGLES_FAR_TOO_CLOSE * _spread([expected[device].theta_deg for device in angles])
    found = _spread([angle for values in angles.values() for angle in values])
    if found >= min(least, math.tau):
        return False
    u_expected = _spread([expected[device].u_pu for device in u_pu])
    u_found = _spread([u for values in u_pu.values() for u in values])
    return found * u_expected <= least * u_found


def _spread(values: Sequence[float]) -> float:
    return max(values) - min(values) if values else 0.0


def _power_unit(powers: _ByDevice, expected: dict[str, Expected], column: str, unit: str) -> str:
    shares = {
        device: max(map(abs, values)) / size_kva
        for device, values in powers.items()
        if (size_kva := expected[device].load_kva + expected[device].inverter_kva)
    }
    large = [share for share in shares.values() if share > _FAR_TOO_LARGE]
    if len(large) > max(len(shares) / 2, 1):
        return (
            f"{column} reaches about {median(large):.0f} times the buses' loads and ratings, which "
            f"looks like {unit}. Give k{unit}, or head the column {column[0]}_{unit.lower()}."
        )
    if not (len(shares) > 2 and 0 < max(shares.values()) < _FAR_TOO_SMALL):
        return ""
    if column == "p_kw" and any(expected[device].load_kva > 0 for device in shares):
        return (
            f"p_kw stays under {max(shares.values()):.2%} of the buses' loads and ratings, which "
            "looks like MW. Give kW and kvar, or head the columns p_mw and q_mvar."
        )
    # A feeder may draw next to no vars, but hardly where its file has many.
    reactive = any(abs(expected[x].q_kvar) > _SOME_VARS * expected[x].load_kva for x in shares)
    if column == "q_kvar" and reactive:
        return (
            f"q_kvar stays under {max(shares.values()):.2%} of the buses' loads and ratings, which "
            "looks like Mvar. Give kvar, or head the column q_mvar."
        )
    return ""


def _sign_evidence(powers: _ByDevice, expected: dict[str, Expected], column: str) -> list[float]:
    """For each device: how much better its mean power fits the feeder file with the other sign."""
    weight = attrgetter("p_weight" if column == "p_kw" else "q_weight")
    gains = [-4 * weight(expected[device]) * sum(v) / len(v) for device, v in powers.items()]
    most = _MOST_EVIDENCE_A_DEVICE
    return [gain if abs(gain) < most else math.copysign(most, gain) for gain in gains]


def _is_reversed(
    campaign: Campaign, readings: Sequence[Reading], evidence: list[float], column: str
) -> bool:
    """A feeder may really export. It then still raises its voltage with each injection."""
    if sum(evidence) <= _SIGN_EVIDENCE:
        return False
    if sum(evidence) - max(evidence) > _SIGN_EVIDENCE:
        return sum(_responses(campaign, readings, [column])) <= 0
    # Only one device, such as the head, speaks against the sign: the inverters must agree with it.
    responses = _responses(campaign, readings, ["p_kw", "q_kvar"])
    return sum(response < 0 for response in responses) > max(0.8 * len(responses), 2)


def _responses(campaign: Campaign, readings: Sequence[Reading], columns: list[str]) -> list[float]:
    """For each inverter: the covariance of its voltage with these powers, over the slots."""
    by_device = dict.fromkeys((inverter.id for inverter in campaign.inverters), 0.0)
    series: dict[tuple[str, str], list[tuple[float, float]]] = {}
    for reading in readings:
        powers = [getattr(reading, column) for column in columns]
        if reading.device in by_device and reading.u_pu is not None and None not in powers:
            series.setdefault((reading.device, reading.phase), []).append(
                (sum(powers), reading.u_pu)
            )
    for (device, _), pairs in series.items():
        mean_u_pu = sum(u for _, u in pairs) / len(pairs)
        by_device[device] += sum((power - pairs[0][0]) * (u - mean_u_pu) for power, u in pairs)
    return list(by_device.values())
