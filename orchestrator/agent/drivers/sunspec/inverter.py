"""Setpoints on a SunSpec inverter, guarded by its own revert timers."""

import math
from collections.abc import Iterable

from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.controls import CONTROLS, REACTIVE_MODES, Axis, Control
from orchestrator.agent.drivers.sunspec.meter import SunSpecMeter
from orchestrator.agent.drivers.sunspec.metering import Metering
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.agent.drivers.sunspec.ratings import Ratings, read_ratings
from orchestrator.agent.drivers.sunspec.unit import Block
from orchestrator.agent.drivers.sunspec.way_back import Found, WayBack
from orchestrator.agent.drivers.sunspec.writer import Writer
from orchestrator.logs import get_logger
from orchestrator.protocol.messages import Capability, Setpoint

UNCONTROLLED_SHARE = 0.1
"""Of the rating: how far a setpoint may lie from an output that cannot be controlled."""


class SunSpecInverter(SunSpecMeter):
    def __init__(self, net: Metering, own: Metering, quirks: Quirks, disk: Disk) -> None:
        super().__init__(net)
        self._own = own
        self._unit = own.unit
        self._quirks = quirks
        self._writer = Writer(own.unit, quirks)
        self._way_back = WayBack(disk, self._writer)
        self._found: dict[int, Block] = {}
        self._controls: dict[Axis, Control] = {}
        self._at_rest: tuple[Ratings, Setpoint] | None = None
        self._last_problem = ""

    async def capability(self) -> Capability:
        settings, self._at_rest = self._own.settings, None
        ratings, nominal = await read_ratings(self._unit, settings), await self._own.total()
        controls = await self._usable_controls()
        p_range, q_range = (nominal.p_kw, nominal.p_kw), (nominal.q_kvar, nominal.q_kvar)
        if nominal.p_kw <= self._floor_kw(ratings):  # and the floor could lift a lower limit
            controls.pop("limit", None)
        if "limit" in controls:
            p_range = self._floor_kw(ratings), nominal.p_kw
        if "active" in controls:
            charge_kw = ratings.charge_kw if ratings.charges_from_grid else 0.0
            p_range = min(-charge_kw, nominal.p_kw), max(ratings.discharge_kw, nominal.p_kw)
        if "reactive" in controls:
            q_range = min(-ratings.absorb_kvar, q_range[0]), max(ratings.inject_kvar, q_range[1])
        self._controls, self._at_rest = controls, (ratings, nominal)
        return Capability(
            kva=ratings.kva,
            p_min_kw=p_range[0],
            p_max_kw=p_range[1],
            q_min_kvar=q_range[0],
            q_max_kvar=q_range[1],
            nominal=nominal,
            state_of_charge=ratings.state_of_charge if settings.kind == "battery" else None,
        )

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        if self._at_rest is None:
            await self.capability()
        assert self._at_rest
        ratings, nominal = self._at_rest
        self._refuse_half_a_setpoint(setpoint, ratings, nominal)
        present = await self._read(self._controls.values())
        if not self._way_back.is_saved:
            await self._prepare(present)
        revert_s = max(1, math.ceil(revert_after_s))  # timers count whole seconds; zero is off
        written: dict[int, dict[str, float]] = {}
        for control in self._controls.values():
            block = present[control.model]
            preparation = control.preparation(self._found[control.model], revert_s, self._quirks)
            values = control.values(
                self._wanted(control.axis, setpoint, ratings), ratings, setpoint
            )
            # Timer first and enable last: whenever the agent dies, the device is left guarded.
            await self._writer.change(block, preparation)
            await self._unit.write(block, values)
            await self._writer.enable(block, control.enable, control.enabled)
            points = preparation | values | {control.enable: control.enabled}
            written.setdefault(control.model, {}).update(points)
        for model, points in written.items():
            await self._writer.confirm(model, points)

    async def restore(self) -> None:
        await self._way_back.take()

    async def describe(self) -> dict[str, str]:
        common = await self._unit.read(1, ("Mn", "Md", "Vr", "SN"))
        modes = [f"{x.model}.{name}" for x in await self._reactive_modes() for name in x.values]
        return {
            "Inverter": " ".join(filter(None, map(common.text, ("Mn", "Md", "Vr", "SN")))),
            "Inverter's models": ", ".join(map(str, self._unit.models)),
            **await super().describe(),
            **{
                f"{control.axis.capitalize()} control {control}": obstacle or "usable"
                for control, obstacle in await self._survey()
            },
            "Reactive modes in force": ", ".join(modes) or "none",
        }

    async def _usable_controls(self) -> dict[Axis, Control]:
        """The first that has no obstacle, for each axis."""
        survey = list(reversed(await self._survey()))
        usable = {control.axis: control for control, obstacle in survey if not obstacle}
        obstacles = {c.axis: f"{c}: {why}" for c, why in survey if c.axis not in usable}
        problem = "; ".join(obstacles.values())
        if not usable:
            raise DeviceError(problem or f"{self._unit.name} has no control in 704, 123 or 124")
        if problem and problem != self._last_problem:
            get_logger().warning("control_unusable", device=self._unit.name, cause=problem)
        self._last_problem = problem
        return usable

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

    async def _read(self, controls: Iterable[Control]) -> dict[int, Block]:
        return await self._unit.read_each((c.model, name) for c in controls for name in c.names)

    async def _reactive_modes(self) -> list[Found]:
        """Those that are on."""
        blocks = await self._unit.read_each(REACTIVE_MODES)
        return [
            Found(model, {name: value})
            for model, name in REACTIVE_MODES
            if (value := blocks[model][name])
        ]

    async def _prepare(self, found: dict[int, Block]) -> None:
        self._found = found
        modes = await self._reactive_modes() if "reactive" in self._controls else []
        settings = [
            Found(
                c.model, {k: v for k in c.names if (v := found[c.model][k]) is not None}, c.enable
            )
            for c in self._controls.values()
        ]
        await self._way_back.save(settings + modes)
        for mode in modes if self._quirks.suspend_reactive_modes else ():
            if self._quirks.stored_points.isdisjoint(mode.values):
                await self._writer.ensure(mode.model, dict.fromkeys(mode.values, 0))

    def _refuse_half_a_setpoint(self, setpoint: Setpoint, ratings: Ratings, now: Setpoint) -> None:
        """A control can be lost after the plan is made, and only the whole was proved safe."""
        sets_active = bool(self._controls.keys() - {"reactive"})
        missed_kw = 0.0 if sets_active else setpoint.p_kw - now.p_kw
        missed_kvar = 0.0 if "reactive" in self._controls else setpoint.q_kvar - now.q_kvar
        if math.hypot(missed_kw, missed_kvar) > UNCONTROLLED_SHARE * ratings.kva:
            raise DeviceError(f"{self._unit.name} has no usable control for part of the setpoint")

    def _wanted(self, axis: Axis, setpoint: Setpoint, ratings: Ratings) -> float:
        if axis == "reactive":
            return setpoint.q_kvar * self._quirks.reactive_sign
        return setpoint.p_kw if axis == "active" else max(setpoint.p_kw, self._floor_kw(ratings))

    def _floor_kw(self, ratings: Ratings) -> float:
        return ratings.kw * self._quirks.min_limit_pct / 100
