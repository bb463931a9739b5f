"""Voltage and power by phase, from whichever measurement model a device has."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.settings import Phase, SunSpecSettings
from orchestrator.agent.drivers.sunspec.unit import Block, Unit
from orchestrator.protocol.messages import PhaseValues, Setpoint


@dataclass(frozen=True)
class Layout:
    """The names that one model gives its points; tuples go by terminal."""

    p: str
    q: str
    voltages: tuple[str, ...]
    line_voltages: tuple[str, ...]
    p_phases: tuple[str, ...] = ()
    q_phases: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.p, self.q, *self.voltages, *self.line_voltages, *self.p_phases, *self.q_phases


def _each(prefix: str, suffixes: Iterable[str] = "ABC") -> tuple[str, ...]:
    return tuple(prefix + suffix for suffix in suffixes)


_PAIRS = ("AB", "BC", "CA")
_INVERTER = Layout("W", "VAr", _each("PhVph"), _each("PPVph", _PAIRS))
_METER = Layout("W", "VAR", _each("PhVph"), _each("PhVph", _PAIRS), _each("Wph"), _each("VARph"))
INVERTER_LAYOUTS = {
    701: Layout(
        "W",
        "Var",
        _each("VL", "123"),
        ("VL1L2", "VL2L3", "VL3L1"),
        _each("WL", "123"),
        _each("VarL", "123"),
    ),
    103: _INVERTER,
    102: _INVERTER,
    101: _INVERTER,
}
METER_LAYOUTS = {
    203: _METER,
    204: _METER,
    202: _METER,
    201: replace(_METER, line_voltages=_each("PPVph", _PAIRS)),
}


@dataclass(frozen=True)
class Metering:
    """One measurement model of one unit. The signs turn its powers into injections."""

    unit: Unit
    model: int
    settings: SunSpecSettings
    p_sign: int
    q_sign: int

    @property
    def layout(self) -> Layout:
        return (INVERTER_LAYOUTS | METER_LAYOUTS)[self.model]

    async def total(self) -> Setpoint:
        block = await self.unit.read(self.model, (self.layout.p, self.layout.q))
        p_kw, q_kvar = self._powers(block, self.layout.p, self.layout.q)
        if p_kw is None or q_kvar is None:
            missing = self.layout.p if p_kw is None else self.layout.q
            raise DeviceError(f"{self.unit.name} reports {self.model}.{missing} as not implemented")
        return Setpoint(p_kw=p_kw, q_kvar=q_kvar)

    async def by_phase(self) -> list[PhaseValues]:
        block = await self.unit.read(self.model, self.layout.names)
        voltages = [_scaled(v, 1 / self.settings.nominal_v) for v in self._voltages(block)]
        phases = self.settings.phases
        if phases == "balanced":
            # A terminal that is not wired reads zero on some makes.
            wired = [u for u in voltages if u] or [u for u in voltages if u is not None]
            p_kw, q_kvar = self._powers(block, self.layout.p, self.layout.q)
            u_pu = fmean(wired) if wired else None
            values = [PhaseValues(phase="", u_pu=u_pu, p_kw=p_kw, q_kvar=q_kvar)]
        else:
            values = [self._terminal(block, phases, n, voltages[n]) for n in range(len(phases))]
        if all(x.u_pu is None and x.p_kw is None and x.q_kvar is None for x in values):
            raise DeviceError(f"{self.unit.name} reports model {self.model} as not implemented")
        return values

    def _terminal(
        self, block: Block, phases: Sequence[Phase], terminal: int, u_pu: float | None
    ) -> PhaseValues:
        layout, p_kw, q_kvar = self.layout, None, None
        if len(phases) == 1:
            p_kw, q_kvar = self._powers(block, layout.p, layout.q)
        elif layout.p_phases:
            p_kw, q_kvar = self._powers(block, layout.p_phases[terminal], layout.q_phases[terminal])
        return PhaseValues(phase=phases[terminal], u_pu=u_pu, p_kw=p_kw, q_kvar=q_kvar)

    def _powers(self, block: Block, p: str, q: str) -> tuple[float | None, float | None]:
        return _scaled(block[p], self.p_sign / 1000), _scaled(block[q], self.q_sign / 1000)

    def _voltages(self, block: Block) -> Sequence[float | None]:
        to_neutral = [block[name] for name in self.layout.voltages]
        between = [v for name in self.layout.line_voltages if (v := block[name]) is not None]
        return to_neutral if any(to_neutral) or len(between) < 3 else _to_star_point(*between)


def _to_star_point(ab: float, bc: float, ca: float) -> list[float]:
    """The distance from each corner of the voltage triangle to its centroid."""
    sides = ((ab, ca, bc), (ab, bc, ca), (bc, ca, ab))
    return [math.sqrt(max(2 * x**2 + 2 * y**2 - opposite**2, 0)) / 3 for x, y, opposite in sides]


def _scaled(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
