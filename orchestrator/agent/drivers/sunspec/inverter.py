"""Setpoints on a SunSpec inverter, with the way back written down before the first one."""

import asyncio
import math
from collections.abc import Mapping, Sequence

from pydantic import TypeAdapter, ValidationError

from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.controls import CONTROLS, REACTIVE_MODES, Axis, Control
from orchestrator.agent.drivers.sunspec.meter import SunSpecMeter
from orchestrator.agent.drivers.sunspec.metering import Metering
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.agent.drivers.sunspec.ratings import Ratings, read_ratings
from orchestrator.agent.drivers.sunspec.unit import Block
from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import Capability, Setpoint

FOUND_FILE = "found.json"
READ_BACK_EVERY_S = 0.05

Writes = list[tuple[int, dict[str, float]]]
"""Values by model, in the order in which to write them."""

_WRITES = TypeAdapter(Writes)


class SunSpecInverter(SunSpecMeter):
    def __init__(self, net: Metering, own: Metering, quirks: Quirks, disk: Disk) -> None:
        super().__init__(net)
        self._own = own
        self._unit = own.unit
        self._quirks = quirks
        self._disk = disk
        self._way_back = _load_way_back(disk)
        self._found: dict[int, Block] = {}
        self._controls: list[Control] = []
        self._ratings: Ratings | None = None
        self._last_problem = ""

    async def capability(self) -> Capability:
        settings = self._own.settings
        self._ratings = ratings = await read_ratings(self._unit, settings)
        nominal = await self._own.total()
        by_axis = await self._usable_controls()
        p_range, q_range = (nominal.p_kw, nominal.p_kw), (nominal.q_kvar, nominal.q_kvar)
        floor_kw = ratings.kw * self._quirks.min_limit_pct / 100
        if nominal.p_kw <= floor_kw:  # nothing to curtail, and the floor could lift a lower limit
            by_axis.pop("limit", None)
        if "limit" in by_axis:
            p_range = floor_kw, nominal.p_kw
        if "active" in by_axis:
            charge_kw = ratings.charge_kw if ratings.charges_from_grid else 0.0
            p_range = min(-charge_kw, nominal.p_kw), max(ratings.discharge_kw, nominal.p_kw)
        if "reactive" in by_axis:
            q_range = min(-ratings.absorb_kvar, q_range[0]), max(ratings.inject_kvar, q_range[1])
        self._controls = list(by_axis.values())
        return Capability(
            kva=ratings.kva,
            p_min_kw=p_range[0],
            p_max_kw=p_range[1],
            q_min_kvar=q_range[0],
            q_max_kvar=q_range[1],
            nominal=nominal,
            state_of_charge=ratings.state_of_charge if settings.kind == "battery" else None,
        )

    async def _usable_controls(self) -> dict[Axis, Control]:
        survey = await self._survey()
        by_axis = {control.axis: control for control, obstacle in reversed(survey) if not obstacle}
        obstacles = {c.axis: f"{c}: {why}" for c, why in reversed(survey) if c.axis not in by_axis}
        problem = "; ".join(obstacles.values())
        if not by_axis:
            self._controls = []
            raise DeviceError(problem or f"{self._unit.name} has no control in 704, 123 or 124")
        if problem and problem != self._last_problem:
            get_logger().warning("control_unusable", device=self._unit.name, cause=problem)
        self._last_problem = problem
        return by_axis

    async def _survey(self) -> list[tuple[Control, str | None]]:
        """The controls that the device has for its kind, each with any obstacle to its use."""
        settings = self._own.settings
        axes: tuple[Axis, ...] = ("active" if settings.kind == "battery" else "limit", "reactive")
        controls = [control for control in CONTROLS if control.axis in axes]
        found = await self._read(controls)
        needs_timer = not settings.allow_no_revert_timer
        return [
            (c, c.obstacle(found[c.model], self._quirks, needs_timer=needs_timer))
            for c in controls
            if c.is_implemented(found[c.model])
        ]

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        if self._ratings is None:
            await self.capability()
        if not self._controls:
            raise DeviceError(f"{self._unit.name} has no control that can be used now")
        present = await self._read(self._controls)
        if self._way_back is None:
            await self._save_way_back(present)
        revert_s = max(1, math.ceil(revert_after_s))  # timers count whole seconds; zero is off
        written: dict[int, dict[str, float]] = {}
        for control in self._controls:
            points = await self._command(control, present[control.model], setpoint, revert_s)
            written.setdefault(control.model, {}).update(points)
        for model, points in written.items():
            await self._read_back(model, points)

    async def restore(self) -> None:
        if self._way_back is None:
            return
        failures = []
        for model, values in self._way_back:
            try:
                await self._set(model, values)
            except DeviceError as error:  # the other controls must still be released
                failures.append(error)
        if failures:
            raise failures[0]
        self._disk.pop(FOUND_FILE, None)
        self._way_back = None

    async def describe(self) -> dict[str, str]:
        common = await self._unit.read(1, ("Mn", "Md", "Vr", "SN"))
        modes = await self._reactive_modes()
        return {
            "Inverter": " ".join(common.text(name) for name in ("Mn", "Md", "Vr", "SN")),
            "Inverter's models": ", ".join(map(str, self._unit.models)),
            **await super().describe(),
            **{
                f"{control.axis.capitalize()} control {control}": obstacle or "usable"
                for control, obstacle in await self._survey()
            },
            "Reactive modes in force": ", ".join(f"{m}.{n}" for m, on in modes for n in on)
            or "none",
        }

    async def _read(self, controls: Sequence[Control]) -> dict[int, Block]:
        names: dict[int, list[str]] = {}
        for control in controls:
            names.setdefault(control.model, []).extend(control.names)
        return {model: await self._unit.read(model, names[model]) for model in names}

    async def _reactive_modes(self) -> Writes:
        blocks = [await self._unit.read(model, names) for model, names in REACTIVE_MODES.items()]
        return [
            (block.model, on)
            for block in blocks
            if (on := {name: v for name in REACTIVE_MODES[block.model] if (v := block[name])})
        ]

    async def _save_way_back(self, found: dict[int, Block]) -> None:
        way_back: Writes = []
        for control in self._controls:
            block = found[control.model]
            values = {name: value for name in control.names if (value := block[name]) is not None}
            enable = {control.enable: values.pop(control.enable)}
            # Off before its old value returns, or on only after it has.
            order = (values, enable) if enable[control.enable] else (enable, values)
            way_back += [(control.model, step) for step in order]
        sets_reactive = any(control.axis == "reactive" for control in self._controls)
        modes = await self._reactive_modes() if sets_reactive else []
        self._found, self._way_back = found, way_back + modes
        await asyncio.to_thread(
            self._disk.__setitem__, FOUND_FILE, _WRITES.dump_json(self._way_back)
        )
        if self._quirks.suspend_reactive_modes:
            for model, values in modes:
                await self._set(model, dict.fromkeys(values, 0))

    async def _command(
        self, control: Control, present: Block, setpoint: Setpoint, revert_s: int
    ) -> dict[str, float]:
        """Timer first, enable last: whenever the agent dies, the device is left guarded."""
        assert self._ratings
        quirks = self._quirks
        kilo = {
            "active": setpoint.p_kw,
            "limit": max(setpoint.p_kw, self._ratings.kw * quirks.min_limit_pct / 100),
            "reactive": setpoint.q_kvar * quirks.reactive_sign,
        }[control.axis]
        preparation = control.preparation(self._found[control.model], revert_s, quirks)
        values = control.values(kilo, self._ratings, setpoint)
        await self._unit.write(present, _differing(present, preparation))
        await self._unit.write(present, values)
        if control.enable not in quirks.stored_points:
            if quirks.toggle_enable and present[control.enable]:
                await self._unit.write(present, {control.enable: 0})
            await self._unit.write(present, {control.enable: control.enabled})  # restarts the timer
        return preparation | values | {control.enable: control.enabled}

    async def _set(self, model: int, values: Mapping[str, float]) -> None:
        present = await self._unit.read(model, values)
        changes = _differing(present, values)
        if changes:
            await self._unit.write(present, changes)
            await self._read_back(model, changes)

    async def _read_back(self, model: int, written: Mapping[str, float]) -> None:
        deadline_s = monotonic() + self._quirks.read_back_s
        while wrong := _differing(block := await self._unit.read(model, written), written):
            if monotonic() >= deadline_s:
                name, value = next(iter(wrong.items()))
                shown = "not implemented" if (actual := block[name]) is None else f"{actual:g}"
                raise DeviceError(
                    f"{self._unit.name} ignored a write: {model}.{name} was set to {value:g} "
                    f"and reads back as {shown}"
                )
            await asyncio.sleep(READ_BACK_EVERY_S)


def _differing(block: Block, wanted: Mapping[str, float]) -> dict[str, float]:
    """Those that the block does not hold, to within the rounding of its registers."""
    return {
        name: value
        for name, value in wanted.items()
        if (actual := block[name]) is None or abs(actual - value) > 0.51 * (block.step(name) or 0)
    }


def _load_way_back(disk: Disk) -> Writes | None:
    try:
        return _WRITES.validate_json(disk[FOUND_FILE]) if FOUND_FILE in disk else None
    except ValidationError:
        raise InputError(
            f"{FOUND_FILE} in the agent's state folder is damaged, so the settings from before the "
            "last probe are unknown. Check the inverter's settings by hand, then delete the file."
        ) from None
