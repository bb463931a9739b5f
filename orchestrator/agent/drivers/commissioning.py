"""Measure a device's noise, and with one small step its sign and delay."""

import asyncio
import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, variance
from typing import NamedTuple

from orchestrator.agent.device import Device
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.limits import AgentLimits
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint

STEP_SHARE = 0.1
QUIET_SAMPLES = 20
SAMPLE_EVERY_S = 0.1
LONGEST_STEP_S = 30.0
"""IEEE 1547's slowest response."""
SETTLED_SAMPLES = 5
SIGNIFICANT_SIGMAS = 4.0

Series = Sequence[Sequence[PhaseValues]]


@dataclass(frozen=True)
class Noise:
    """The scatter of each reading, the site's own changes included. None where not measured."""

    u_pu: float | None
    theta_deg: float | None
    power_kw: float | None
    u_resolution_pu: float | None
    """The smallest change seen; likewise the next."""
    power_resolution_kw: float | None
    mean_kva: complex | None
    mean_u_pu: float | None
    total_kw: float
    """The scatter of the power summed over the phases."""


@dataclass(frozen=True)
class Response:
    asked_kva: complex
    seen_kva: complex
    u_change_pu: float
    write_s: float
    settled_s: float | None
    """From the start of the write; None if the net injection never followed."""

    @property
    def p_reversed(self) -> bool:
        return self.asked_kva.real * self.seen_kva.real < 0

    @property
    def q_reversed(self) -> bool:
        return self.asked_kva.imag * self.seen_kva.imag < 0


class _Change(NamedTuple):
    after_s: float
    kva: complex
    u_pu: float


async def measure_noise(device: Device) -> Noise:
    series = []
    for _ in range(QUIET_SAMPLES):
        series.append(await device.measure())
        await asyncio.sleep(SAMPLE_EVERY_S)
    u, theta = _columns(series, "u_pu"), _columns(series, "theta_deg")
    theta = [[math.remainder(angle - column[0], 360) for angle in column] for column in theta]
    power = _columns(series, "p_kw") + _columns(series, "q_kvar")
    totals = [total for phases in series if (total := _total_kva(phases)) is not None]
    return Noise(
        u_pu=_scatter(u),
        theta_deg=_scatter(theta),
        power_kw=_scatter(power),
        u_resolution_pu=_least_change(u),
        power_resolution_kw=_least_change(power),
        mean_kva=sum(totals) / len(totals) if totals else None,
        mean_u_pu=fmean(map(fmean, u)) if u else None,
        total_kw=(_scatter(power) or 0.0) * math.sqrt(len(series[0])),
    )


def choose_step(capability: Capability, limits: AgentLimits, noise: Noise) -> Setpoint:
    """A tenth of the rating in p and in q, or what room there is, downward where possible."""
    if noise.mean_kva is None or noise.mean_u_pu is None:
        raise DeviceError("The device gives no voltage or no net power, so no step can be watched.")
    room, nominal = limits.narrow(capability), capability.nominal
    size = STEP_SHARE * room.kva

    def moved(value: float, low: float, high: float) -> float:
        down, up = max(value - size, min(low, value)), min(value + size, max(high, value))
        change = down if value - down >= up - value - 1e-9 else up
        visible = abs(change - value) > 2 * SIGNIFICANT_SIGMAS * noise.total_kw
        return change if visible else value

    p_kw = moved(nominal.p_kw, room.p_min_kw, room.p_max_kw)
    q_kvar = moved(nominal.q_kvar, room.q_min_kvar, room.q_max_kvar)
    step = Setpoint(p_kw=p_kw, q_kvar=q_kvar)
    if step == nominal or not limits.allows(step):
        raise DeviceError(
            "No step that stands out from the noise fits the device and `limits.kva` now. "
            "Try again when the site is quiet and, for PV, in daylight."
        )
    return step


async def measure_step(
    device: Device, limits: AgentLimits, noise: Noise, nominal: Setpoint, step: Setpoint
) -> Response:
    """Hold `step` until the net injection has followed it, then return to nominal."""
    assert noise.mean_kva is not None and noise.mean_u_pu is not None
    asked = complex(step.p_kw - nominal.p_kw, step.q_kvar - nominal.q_kvar)
    hold_s = min(LONGEST_STEP_S, limits.max_probe_s)
    changes: list[_Change] = []
    await _guarded_reading(device, limits)
    began_s = monotonic()
    try:
        async with device.reserved():
            await device.apply(step, slot=1, revert_after_s=hold_s)
        write_s = monotonic() - began_s
        while True:
            total_kva, u_pu = await _guarded_reading(device, limits)
            after_s = monotonic() - began_s
            changes.append(_Change(after_s, total_kva - noise.mean_kva, u_pu - noise.mean_u_pu))
            if after_s > 0.9 * hold_s or _has_levelled_off(changes, asked):
                break
            await asyncio.sleep(SAMPLE_EVERY_S)
    finally:
        await device.restore()
    last = changes[-SETTLED_SAMPLES:]
    seen = sum(change.kva for change in last) / len(last)
    # Against where it ended, not what was asked: the site's own load moves meanwhile.
    band_kva = max(0.1 * abs(seen), SIGNIFICANT_SIGMAS * noise.total_kw)
    arrived = (change.after_s for change in changes if abs(change.kva - seen) <= band_kva)
    settled_s = next(arrived, None) if _is_half_way(seen, asked) else None
    return Response(asked, seen, fmean(change.u_pu for change in last), write_s, settled_s)


def _has_levelled_off(changes: Sequence[_Change], asked: complex) -> bool:
    """After five times as long as its first half took, even an exponential has."""
    times_s = [change.after_s for change in changes if _is_half_way(change.kva, asked)]
    return len(times_s) >= SETTLED_SAMPLES and times_s[-SETTLED_SAMPLES] >= 5 * times_s[0]


def _is_half_way(seen: complex, asked: complex) -> bool:
    """In size alone, since the sign is what is being measured."""
    return abs(seen.real) >= abs(asked.real) / 2 and abs(seen.imag) >= abs(asked.imag) / 2


async def _guarded_reading(device: Device, limits: AgentLimits) -> tuple[complex, float]:
    phases = await device.measure()
    if excursion := limits.excursion(phases):
        raise DeviceError(f"Stopped: {excursion}. If the grid is sound, check `nominal_v`.")
    voltages = [values.u_pu for values in phases if values.u_pu is not None]
    total = _total_kva(phases)
    if total is None or not voltages:
        raise DeviceError("Stopped: the device no longer gives its voltage and net power.")
    return total, fmean(voltages)


def _total_kva(phases: Sequence[PhaseValues]) -> complex | None:
    known = [
        complex(x.p_kw, x.q_kvar) for x in phases if x.p_kw is not None and x.q_kvar is not None
    ]
    return sum(known) if known and len(known) == len(phases) else None


def _columns(series: Series, field: str) -> list[list[float]]:
    """Each phase's values over time, where it has at least two."""
    columns = (
        [value for values in column if (value := getattr(values, field)) is not None]
        for column in zip(*series, strict=True)
    )
    return [column for column in columns if len(column) > 1]


def _scatter(columns: list[list[float]]) -> float | None:
    return math.sqrt(fmean(map(variance, columns))) if columns else None


def _least_change(columns: list[list[float]]) -> float | None:
    gaps = (abs(a - b) for column in columns for a in column for b in column)
    return min((gap for gap in gaps if gap > 1e-12), default=None)
