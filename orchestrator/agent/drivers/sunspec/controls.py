"""The ways in which SunSpec sets an inverter's power, as data, and what each one writes."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from orchestrator.agent.drivers.sunspec.points import points_of
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.agent.drivers.sunspec.ratings import Ratings
from orchestrator.agent.drivers.sunspec.unit import Block
from orchestrator.protocol.messages import Setpoint

Axis = Literal["limit", "active", "reactive"]


@dataclass(frozen=True)
class Control:
    axis: Axis
    model: int
    point: str
    enable: str
    timer: str
    full_scale: Callable[[Ratings, Setpoint], float] | None = None
    """The kW or kvar that 100% stands for; None if the point is in watts or vars."""
    modes: Mapping[str, str] = field(default_factory=dict)
    """The symbol that each of these points must hold."""
    mirror: str | None = None
    """A point that takes the value's negative."""
    enabled: int = 1
    delays: tuple[str, ...] = ()
    """Random windows and ramp times, which are zero during a probe."""
    reverts_to: tuple[str, str] | None = None
    """What `point` and `enable` become when the timer runs out. Else the control goes off."""

    def __str__(self) -> str:
        return f"{self.model}.{self.point}"

    @property
    def required(self) -> tuple[str, ...]:
        return self.point, *([self.mirror] if self.mirror else []), self.enable, *self.modes

    @property
    def names(self) -> tuple[str, ...]:
        return *self.required, self.timer, *self.delays, *(self.reverts_to or ())

    def is_implemented(self, found: Block) -> bool:
        return all(found[name] is not None for name in self.required)

    def values(self, kilo: float, ratings: Ratings, setpoint: Setpoint) -> dict[str, float]:
        """The points that ask for `kilo` kW or kvar."""
        if self.full_scale is None:
            value = 1000 * kilo
        else:
            full_scale = self.full_scale(ratings, setpoint)
            value = max(-100.0, min(100 * kilo / full_scale, 100.0)) if full_scale else 0.0
        return {self.point: value, **({self.mirror: -value} if self.mirror else {})}

    def preparation(self, found: Block, revert_s: int, quirks: Quirks) -> dict[str, float]:
        """What must hold before the value is written: the modes, and the way back to `found`."""
        optional: dict[str, float | None] = {self.timer: revert_s, **dict.fromkeys(self.delays, 0)}
        if self.reverts_to:
            before = found[self.point], found[self.enable]
            optional |= dict(zip(self.reverts_to, before, strict=True))
        return self._modes() | {
            name: value
            for name, value in optional.items()
            if value is not None and found[name] is not None and name not in quirks.stored_points
        }

    def obstacle(self, found: Block, quirks: Quirks, *, needs_timer: bool) -> str | None:
        """Why a device that implements this control may not be probed through it."""
        if self.point in quirks.stored_points:
            return f"{self.point} is stored in flash"
        for name, value in (self._modes() | {self.enable: self.enabled}).items():
            if name in quirks.stored_points and found[name] != value:
                return f"{name} is stored in flash, and must be set to {value} once, by hand"
        if needs_timer and (found[self.timer] is None or self.timer in quirks.stored_points):
            return "it has no revert timer that can be set; see `allow_no_revert_timer`"
        if needs_timer and found[self.enable] and not self._timer_restores(found):
            return "it is in force already, and its revert timer would not bring that setting back"
        return None

    def _timer_restores(self, found: Block) -> bool:
        if self.axis == "limit" and (found[self.point] or 0) >= 100:
            return True
        return (
            self.reverts_to is not None
            and not found[self.timer]  # else it would make another controller's command permanent
            and all(found[name] is not None for name in self.reverts_to)
            and all(found[name] == value for name, value in self._modes().items())
        )

    def _modes(self) -> dict[str, float]:
        points = points_of(self.model)
        return {name: points[name].symbols[symbol] for name, symbol in self.modes.items()}


def _rated_kw(ratings: Ratings, _: Setpoint) -> float:
    return ratings.kw


def _charge_kw(ratings: Ratings, _: Setpoint) -> float:
    return ratings.charge_kw


def _rated_kvar(ratings: Ratings, setpoint: Setpoint) -> float:
    return ratings.inject_kvar if setpoint.q_kvar >= 0 else ratings.absorb_kvar


def _available_kvar(ratings: Ratings, setpoint: Setpoint) -> float:
    headroom = math.sqrt(max(ratings.kva**2 - setpoint.p_kw**2, 0))
    return min(headroom, _rated_kvar(ratings, setpoint))


def _der(axis: Axis, function: str, point: str, mode: str | None = None) -> Control:
    modes = {f"{function}Mod": mode} if mode else {}
    reverts_to = f"{point}Rvrt", f"{function}EnaRvrt"
    enable, timer = f"{function}Ena", f"{function}RvrtTms"
    return Control(axis, 704, point, enable, timer, modes=modes, reverts_to=reverts_to)


def _legacy(axis: Axis, model: int, function: str, point: str, enable: str) -> Control:
    delays = f"{function}_WinTms", f"{function}_RmpTms"
    return Control(axis, model, point, enable, f"{function}_RvrtTms", delays=delays)


def _legacy_var(point: str, mode: str) -> Control:
    control = _legacy("reactive", 123, "VArPct", point, "VArPct_Ena")
    return replace(control, modes={"VArPct_Mod": mode})


CONTROLS = (
    _der("active", "WSet", "WSet", "WATTS"),
    replace(_der("active", "WSet", "WSetPct", "W_MAX_PCT"), full_scale=_rated_kw),
    # A discharge limit of x with a charge limit of -x leaves the battery only x.
    replace(
        _legacy("active", 124, "InOutWRte", "OutWRte", "StorCtl_Mod"),
        full_scale=_charge_kw,
        mirror="InWRte",
        enabled=0b11,
    ),
    replace(_der("limit", "WMaxLimPct", "WMaxLimPct"), full_scale=_rated_kw),
    replace(_legacy("limit", 123, "WMaxLimPct", "WMaxLimPct", "WMaxLim_Ena"), full_scale=_rated_kw),
    _der("reactive", "VarSet", "VarSet", "VARS"),
    replace(_der("reactive", "VarSet", "VarSetPct", "VAR_MAX_PCT"), full_scale=_rated_kvar),
    replace(_legacy_var("VArWMaxPct", "WMax"), full_scale=_rated_kw),
    replace(_legacy_var("VArMaxPct", "VArMax"), full_scale=_rated_kvar),
    replace(_legacy_var("VArAvalPct", "VArAval"), full_scale=_available_kvar),
)
"""In order of preference."""

REACTIVE_MODES = (
    (705, "Ena"),
    (712, "Ena"),
    (704, "PFWInjEna"),
    (704, "PFWAbsEna"),
    (126, "ModEna"),
    (123, "OutPFSet_Ena"),
)
"""Volt-var, watt-var and fixed power factor, which a reactive setpoint may displace."""
