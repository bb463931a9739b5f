"""A way to set an inverter's power, as data; and one as it was found, with what it may do."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from orchestrator.agent.drivers.der.points import Snapshot
from orchestrator.agent.drivers.der.ratings import Ratings
from orchestrator.agent.drivers.der.settings import Quirks
from orchestrator.agent.drivers.provable import Axis, along
from orchestrator.protocol.messages import Setpoint

PercentOf = Literal["w", "charge_w", "var", "available_var"]

ACCURACY_SHARE = 0.05
"""Of the rating: what IEEE 1547 allows an inverter's own reading of its power."""


@dataclass(frozen=True)
class Control:
    """One way to set an inverter's power: its setpoint, enable point and revert timer."""

    axis: Axis
    point: str
    enable: str | None
    """None if the point is always in force."""
    timer: str | None
    percent_of: PercentOf | None = None
    """None if the point is in watts or vars."""
    modes: Mapping[str, float] = field(default_factory=dict)
    """What these points are set to for a probe."""
    only_if: Mapping[str, Collection[float]] = field(default_factory=dict)
    """What these points must read already. One that the device lacks reads zero."""
    mirror: str | None = None
    """A point that takes the value's negative."""
    enabled: int = 1
    delays: tuple[str, ...] = ()
    """Random windows and ramp times, which are zero during a probe."""
    reverts_to: tuple[str, str] | None = None
    """What `point` and `enable` become when the timer runs out. Else the control goes off."""

    @property
    def required(self) -> tuple[str, ...]:
        return *filter(None, (self.point, self.mirror, self.enable)), *self.modes

    @property
    def written(self) -> tuple[str, ...]:
        return *self.required, *filter(None, [self.timer]), *self.delays, *(self.reverts_to or ())

    @property
    def names(self) -> tuple[str, ...]:
        return *self.written, *self.only_if

    def is_implemented(self, found: Snapshot) -> bool:
        applies = all((found[name] or 0) in values for name, values in self.only_if.items())
        return applies and all(found[name] is not None for name in self.required)


@dataclass(frozen=True)
class FoundControl:
    """A control of an inverter at rest: its registers, beside what the inverter was doing."""

    control: Control
    found: Snapshot
    ratings: Ratings
    output: Setpoint
    quirks: Quirks

    @property
    def nominal(self) -> float:
        """In kW or kvar, as is every power here."""
        return along(self.control.axis, self.output)

    @property
    def is_in_force(self) -> bool:
        return self.control.enable is None or bool(self.found[self.control.enable])

    @property
    def has_timer(self) -> bool:
        timer = self.control.timer
        return timer is not None and self._may_set(timer) and not self.quirks.is_ignored(timer)

    @property
    def hides_limit(self) -> bool:
        """Some inverters show a limit of zero whatever is in force. Written back, it stops them."""
        return self.control.axis == "limit" and self.found[self.control.point] == 0

    @cached_property
    def resting(self) -> dict[str, float]:
        """The values that bring back the behaviour found. Stored points are left out."""
        control = self.control
        values = {name: self.found.values[name] for name in control.written if self._may_set(name)}
        if control.axis == "limit" and self._shown < self._floor_kw:
            values[control.point] = self._open_limit
        return values

    @property
    def unlimited(self) -> dict[str, float]:
        """For a limit that is off, the value that would do no harm if it were on."""
        is_off = self.control.axis == "limit" and not self.is_in_force
        return {self.control.point: self._open_limit} if is_off else {}

    def reach(self) -> tuple[float, float]:
        """The least and the most that it can be asked for."""
        ratings, nominal = self.ratings, self.nominal
        if self.control.axis == "limit":
            # A limit may displace a site's export cap, so it never allows more than was flowing.
            return min(self._floor_kw, nominal), nominal
        if self.control.axis == "reactive":
            return min(-ratings.absorb_kvar, nominal), max(ratings.inject_kvar, nominal)
        charge_kw = ratings.charge_kw if ratings.charges_from_grid else 0.0
        return min(-charge_kw, nominal), max(ratings.discharge_kw, nominal)

    def kilo_per_unit(self, setpoint: Setpoint) -> float:
        """The generation that one unit of the point stands for."""
        ratings, control = self.ratings, self.control
        kvar = ratings.inject_kvar if setpoint.q_kvar >= 0 else ratings.absorb_kvar
        headroom_kvar = math.sqrt(max(ratings.kva**2 - setpoint.p_kw**2, 0))
        full_scales = {
            "w": ratings.kw,
            "charge_w": ratings.charge_kw,
            "var": kvar,
            "available_var": min(headroom_kvar, kvar),
        }
        size = full_scales[control.percent_of] / 100 if control.percent_of else 1 / 1000
        return size * self.quirks.sign(control.point, reactive=control.axis == "reactive")

    def values(self, setpoint: Setpoint, present: Snapshot) -> dict[str, float]:
        """The points that ask for this control's part of `setpoint`, as its registers round it."""
        control, unit = self.control, self.kilo_per_unit(setpoint)
        kilo = along(control.axis, setpoint)
        if control.axis == "limit":
            kilo = max(min(kilo, self.nominal), self._floor_kw)
        value = kilo / unit if unit else 0.0
        if control.percent_of:
            value = max(-100.0, min(value, 100.0))
        if step := present.steps.get(control.point):
            counts = round(value / step)
            if control.axis == "limit":
                counts = max(counts, math.ceil(self._floor_kw / unit / step - 1e-6))
            value = counts * step
        return {control.point: value, **({control.mirror: -value} if control.mirror else {})}

    def preparation(self, revert_s: int) -> dict[str, float]:
        """What must hold before the value is written: the modes, and what the timer reverts to."""
        control = self.control
        optional: dict[str, float] = dict.fromkeys(control.delays, 0)
        if control.timer and self.has_timer:
            optional[control.timer] = revert_s
        if control.reverts_to:
            before = self.resting[control.point], self.found[control.enable] or 0
            optional |= dict(zip(control.reverts_to, before, strict=True))
        return {**control.modes, **{k: v for k, v in optional.items() if self._may_set(k)}}

    def obstacle(self, *, needs_timer: bool) -> str | None:
        """Why its registers, or what is known of the make, rule it out for a probe."""
        control, quirks = self.control, self.quirks
        switches = {
            **control.modes,
            **({control.enable: control.enabled} if control.enable else {}),
        }
        for name in control.required:
            if quirks.is_ignored(name):
                return f"this device ignores {name}"
            if quirks.is_stored(name) and name not in switches:
                return f"{name} is stored in flash, which probing would wear out"
            if quirks.is_stored(name) and self.found[name] != switches[name]:
                return f"{name} is stored in flash. Set it to {switches[name]:g} once, by hand"
        if needs_timer and not self.has_timer:
            return "it has no revert timer that can be used; see `allow_no_revert_timer`"
        if contradiction := self._contradiction():
            return contradiction
        if needs_timer and self.is_in_force and not self._timer_restores():
            return (
                "it is in force already, and its revert timer would not bring that setting back; "
                "see `allow_no_revert_timer`"
            )
        return None

    def _contradiction(self) -> str | None:
        """Why the output contradicts the setting. The true one then cannot be restored."""
        control, margin = self.control, ACCURACY_SHARE * self.ratings.kw
        if not self.is_in_force or control.mirror or self.found.differing(control.modes):
            return None
        excess = self.nominal - self._shown
        if control.axis != "limit":
            contradicted = abs(excess) > 2 * margin
        elif self.hides_limit:
            return None if excess > margin else "its limit reads zero, and may be in force"
        else:
            contradicted = excess > margin and self._shown < 0.9999 * self.ratings.kw
        if not contradicted:
            return None
        return (
            f"it is set to {self._shown:.4g} while the inverter gives {self.nominal:.4g}, so the "
            "setting to return to is unknown. Check what else controls the inverter"
        )

    def _timer_restores(self) -> bool:
        control = self.control
        rest = self.resting[control.point] * self.kilo_per_unit(self.output)
        if control.axis == "limit" and rest >= 0.9999 * self.ratings.kw:
            return True
        if control.enable is None:
            return rest == 0
        return (
            control.reverts_to is not None
            and not self.found[control.timer]  # else it would make another's command permanent
            and all(self._may_set(name) for name in control.reverts_to)
            and not self.found.differing(control.modes)
        )

    def _may_set(self, name: str) -> bool:
        return self.found[name] is not None and not self.quirks.is_stored(name)

    @property
    def _shown(self) -> float:
        value = self.found.values[self.control.point]
        return value * self.kilo_per_unit(self.output)

    @property
    def _open_limit(self) -> float:
        limit_kw = self.ratings.kw * self.quirks.unread_limit_pct / 100
        return round(limit_kw / self.kilo_per_unit(self.output), 6)

    @property
    def _floor_kw(self) -> float:
        return self.ratings.kw * self.quirks.min_limit_pct / 100
