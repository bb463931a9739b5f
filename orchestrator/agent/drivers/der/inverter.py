"""Setpoints on an inverter, guarded by its own revert timers and checked against its output."""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.controls import Control, FoundControl
from orchestrator.agent.drivers.der.excursion import Excursion
from orchestrator.agent.drivers.der.meter import DerMeter
from orchestrator.agent.drivers.der.metering import Metering
from orchestrator.agent.drivers.der.points import Snapshot
from orchestrator.agent.drivers.der.proofs import REMEDY, Proofs
from orchestrator.agent.drivers.der.ratings import RatingPoints, read_ratings
from orchestrator.agent.drivers.der.saved_settings import Record, SavedControl, SavedSettings
from orchestrator.agent.drivers.der.settings import Quirks
from orchestrator.agent.drivers.der.writer import Writer
from orchestrator.agent.drivers.provable import Axis, Candidate, Proof, along
from orchestrator.agent.recovery import LONGEST_SETTLING_S
from orchestrator.errors import GridprobeError
from orchestrator.logs import get_logger
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint

UNCONTROLLED_SHARE = 0.1
"""Of the rating: how far a setpoint may lie from the outputs that can be asked for."""
WITHDRAWN_S = 3600.0
"""How long a control is not offered after the inverter did not follow it."""


@dataclass(frozen=True)
class Inverter:
    """An inverter's points, as a protocol has found them."""

    identity: str
    """Differs if the device is replaced."""
    facts: Mapping[str, str]
    """Shown at commissioning."""
    own: Metering
    quirks: Quirks
    ratings: RatingPoints
    controls: Sequence[Control]
    """In order of preference."""
    reactive_modes: Sequence[str] = ()
    """The switches of volt-var, watt-var and fixed power factor, which a setpoint may displace."""
    lockouts: Sequence[str] = ()
    """Points that are set while someone on site has taken control."""


class DerInverter(DerMeter):
    """The driver of an inverter, over any protocol that gives named points."""

    def __init__(self, inverter: Inverter, meter: Metering | None, disk: Disk) -> None:
        super().__init__(meter or inverter.own, inverter.facts)
        self._inverter = inverter
        self._own = own = inverter.own
        self._points = own.points
        self._needs_timer = not own.settings.allow_no_revert_timer
        self._writer = Writer(own.points, inverter.quirks)
        self._saved = SavedSettings(disk, self._writer)
        self._proofs = Proofs(disk, _subject(inverter), required=own.settings.require_commissioning)
        self._usable: list[FoundControl] = []
        self._found: list[FoundControl] = []
        """Those that the latest probe used, as they were before it."""
        self._excursions: dict[str, Excursion] = {}
        """By control, while a setpoint is in force."""
        self._withdrawn: dict[Axis, tuple[float, str]] = {}
        self._setpoint: Setpoint | None = None
        self._stepped_s = 0.0
        self._sampled: Snapshot | None = None
        self._last_problem: str | None = None

    async def measure(self) -> list[PhaseValues]:
        self._sampled = None
        snapshot = await self._reported.read()
        self._sampled = snapshot if self._reported is self._own else None
        return self._reported.by_phase(snapshot)

    async def output(self) -> Setpoint:
        return self._own.total(await self._own.read())

    async def capability(self) -> Capability:
        self._usable = []
        await self._saved.require_disk()
        self._usable = self._choose(await self._survey())
        ratings, nominal = self._usable[0].ratings, self._usable[0].output
        p_kw, q_kvar = self._range(reactive=False), self._range(reactive=True)
        is_battery = self._own.settings.kind == "battery"
        return Capability(
            kva=ratings.kva,
            p_min_kw=p_kw[0],
            p_max_kw=p_kw[1],
            q_min_kvar=q_kvar[0],
            q_max_kvar=q_kvar[1],
            nominal=nominal,
            state_of_charge=ratings.state_of_charge if is_battery else None,
        )

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        if not self._usable:
            await self.capability()
        self._refuse_half_a_setpoint(setpoint)
        # A limit at its floor has no room, and could only lift one that is lower.
        if controls := [x for x in self._usable if x.control.axis != "limit" or _has_room(x)]:
            await self._hold(controls, setpoint, revert_after_s)

    async def check_following(self, *, settled: bool) -> str | None:
        try:
            output = self._own.total(self._sampled) if self._sampled else await self.output()
        except DeviceError:  # the probe has its own rule for reads that fail
            return None
        misses = []
        for excursion in self._excursions.values():
            proof = self._proofs[excursion.point]
            response_s = (proof and proof.response_s) or LONGEST_SETTLING_S
            is_due = settled or monotonic() - self._stepped_s > response_s
            if miss := excursion.miss(along(excursion.axis, output), settled=is_due):
                until_s = math.inf if excursion.has_strayed else monotonic() + WITHDRAWN_S
                self._withdrawn[excursion.axis] = until_s, miss
                misses.append(miss)
        return "; ".join(misses) or None

    async def restore(self) -> None:
        self._excursions, self._setpoint = {}, None
        if await self._saved.write_back():
            with suppress(DeviceError):
                await self.check_nominal(settled=False)

    async def check_nominal(self, *, settled: bool) -> str | None:
        if not self._saved.needs_confirming(settled=settled):
            return None
        return await self._saved.discrepancy(await self.output(), settled=settled)

    async def describe(self) -> dict[str, str]:
        modes = ", ".join(await self._reactive_modes()) or "none"
        facts = await super().describe() | {"Reactive modes in force": modes}
        return facts | await self.describe_controls()

    async def describe_controls(self) -> dict[str, str]:
        try:
            survey = await self._survey()
        except DeviceError as error:
            return {"Controls": f"none: {error}"}
        verdicts, proved = {}, set()
        for found, obstacle in survey:
            axis, point = found.control.axis, found.control.point
            proof, why = self._proofs[point], obstacle or self._unproved(found)
            if proof and not why:
                proved.add(axis)
            verdict = why or (proof.summary() if proof else "usable by its own account; not tested")
            is_spare = axis in proved and not proof
            verdicts[f"{axis.capitalize()} control {point}"] = "not needed" if is_spare else verdict
        return verdicts

    async def candidates(self) -> list[Candidate]:
        return [
            Candidate(
                name=found.control.point,
                axis=found.control.axis,
                kva=found.ratings.kva,
                nominal=found.output,
                reach=found.reach(),
                has_timer=found.has_timer,
                needs_timer=self._needs_timer,
                has_meter=self._reported is not self._own,
            )
            for found, obstacle in await self._survey()
            if not obstacle
        ]

    async def hold(self, control: str, setpoint: Setpoint, *, revert_after_s: float) -> float:
        if not self._excursions:
            survey = await self._survey()
            self._usable = [x for x, why in survey if x.control.point == control and not why]
        if not self._usable:
            raise DeviceError(f"{control} has just become unusable")
        await self._hold(self._usable, setpoint, revert_after_s)
        return self._excursions[control].asked[-1]

    def reversal(self, points: Set[str]) -> dict[str, Any]:
        readings = {"p_kw": self._own.layout.p or "", "q_kvar": self._own.layout.q or ""}
        names = {control.point for control in self._inverter.controls} | {*readings.values()}
        at_present = set(filter(self._inverter.quirks.is_reversed, names))
        flipped = {readings.get(point, point) for point in points}
        return {"quirks": {"reversed_points": sorted(at_present ^ flipped)}}

    async def keep(self, proofs: Mapping[str, Proof]) -> None:
        await self._proofs.keep(proofs)

    async def _survey(self) -> list[tuple[FoundControl, str | None]]:
        """The controls that the device has for its kind, each with any obstacle to its use."""
        inverter, settings = self._inverter, self._own.settings
        axes = "active" if settings.kind == "battery" else "limit", "reactive"
        controls = [control for control in inverter.controls if control.axis in axes]
        names = [name for control in controls for name in control.names]
        snapshot = await self._points.read([*names, *inverter.lockouts])
        if locked := [name for name in inverter.lockouts if snapshot[name]]:
            raise DeviceError(f"{self._points.name} is under local control or locked ({locked[0]})")
        if not (controls := [control for control in controls if control.is_implemented(snapshot)]):
            raise DeviceError(
                f"{self._points.name} has no control for `kind: {settings.kind}`. Check that, "
                "and that remote control is switched on in the device"
            )
        ratings = await read_ratings(self._points, inverter.ratings, settings)
        output = await self.output()
        found = [FoundControl(x, snapshot, ratings, output, inverter.quirks) for x in controls]
        return [(x, x.obstacle(needs_timer=self._needs_timer)) for x in found]

    def _unproved(self, found: FoundControl) -> str | None:
        until_s, miss = self._withdrawn.get(found.control.axis, (-math.inf, ""))
        if monotonic() < until_s:
            return f"it did not follow a probe ({miss}). Commission it, to find the cause"
        return self._proofs.obstacle(found.control.point, needs_timer=self._needs_timer)

    def _choose(self, survey: Sequence[tuple[FoundControl, str | None]]) -> list[FoundControl]:
        """The first that has no obstacle, for each axis."""
        judged = [(x.control, x, why or self._unproved(x)) for x, why in reversed(survey)]
        usable = {control.axis: found for control, found, why in judged if not why}
        obstacles = {c.axis: f"{c.point}: {why}" for c, _, why in judged if c.axis not in usable}
        problem = "; ".join(obstacles.values())
        if not usable:
            raise DeviceError(problem)
        if self._proofs.are_waived and self._last_problem is None:
            advice = f"Its controls and revert timers are taken on trust. {REMEDY}."
            get_logger().warning("not_commissioned", device=self._points.name, advice=advice)
        if problem and problem != self._last_problem:
            get_logger().warning("control_unusable", device=self._points.name, cause=problem)
        self._last_problem = problem
        return list(usable.values())

    def _range(self, *, reactive: bool) -> tuple[float, float]:
        """What may be asked for: only the signs that were proved."""
        for found in self._usable:
            if (found.control.axis == "reactive") == reactive:
                (low, high), proof = found.reach(), self._proofs[found.control.point]
                if proof and -1 not in proof.signs:
                    low = max(low, min(found.nominal, 0.0))
                if proof and 1 not in proof.signs:
                    high = min(high, max(found.nominal, 0.0))
                return low, high
        nominal = along("reactive" if reactive else "active", self._usable[0].output)
        return nominal, nominal

    def _refuse_half_a_setpoint(self, setpoint: Setpoint) -> None:
        """A control can be lost after the plan is made, and only the whole was proved safe."""
        (p_low, p_high), (q_low, q_high) = self._range(reactive=False), self._range(reactive=True)
        if any(found.control.axis == "limit" for found in self._usable):
            p_low, p_high = 0.0, math.inf  # the sun moves its range, and it is kept within that
        missed_kw = max(p_low - setpoint.p_kw, 0, setpoint.p_kw - p_high)
        missed_kvar = max(q_low - setpoint.q_kvar, 0, setpoint.q_kvar - q_high)
        if math.hypot(missed_kw, missed_kvar) > UNCONTROLLED_SHARE * self._usable[0].ratings.kva:
            raise DeviceError(f"{self._points.name} has no usable control for part of the setpoint")

    async def _hold(
        self, controls: Sequence[FoundControl], setpoint: Setpoint, revert_after_s: float
    ) -> None:
        if not self._excursions:
            await self.restore()
        present = await self._points.read(name for x in controls for name in x.control.names)
        if not self._excursions:
            self._found = [replace(found, found=present) for found in controls]
            await self._save(self._found)
        if setpoint != self._setpoint:
            self._setpoint, self._stepped_s = setpoint, monotonic()
        revert_s = max(1, math.ceil(revert_after_s))  # timers count whole seconds; zero is off
        written: dict[str, float] = {}
        for found in self._found:
            control, preparation = found.control, found.preparation(revert_s)
            values = found.values(setpoint, present)
            kilo = values[control.point] * found.kilo_per_unit(setpoint)
            self._excursions[control.point].asked.append(kilo)
            # Timer first and enable last: whenever the agent dies, the device is left guarded.
            await self._writer.change(present, preparation)
            await self._writer.write(present, values)
            if control.enable:
                rearm = found.has_timer
                await self._writer.enable(present, control.enable, control.enabled, rearm=rearm)
                written[control.enable] = control.enabled
            written |= preparation if found.hides_limit else preparation | values
        await self._writer.confirm(written)

    async def _save(self, controls: Sequence[FoundControl]) -> None:
        quirks = self._inverter.quirks
        for found in controls:  # someone else may have taken it since the survey
            if obstacle := found.obstacle(needs_timer=self._needs_timer):
                raise DeviceError(f"{found.control.point}: {obstacle}")
        sets_vars = any(found.control.axis == "reactive" for found in controls)
        modes = await self._reactive_modes() if sets_vars else {}
        modes = {name: value for name, value in modes.items() if not quirks.is_stored(name)}
        saved = [*map(_saved, controls), *(SavedControl(values={k: modes[k]}) for k in modes)]
        record = Record(controls=saved, excursions=list(map(_excursion, controls)))
        await self._saved.save(record)
        self._excursions = {excursion.point: excursion for excursion in record.excursions}
        if quirks.suspend_reactive_modes:
            await self._writer.ensure(dict.fromkeys(modes, 0))

    async def _reactive_modes(self) -> dict[str, float]:
        """Those that are on."""
        names = self._inverter.reactive_modes
        snapshot = await self._points.read(names)
        return {name: value for name in names if (value := snapshot[name])}


async def open_inverter(
    inverter: Inverter, find_meter: Callable[[], Awaitable[Metering]], disk: Disk
) -> DerInverter:
    """A meter that cannot be found does not keep the inverter from being restored."""
    try:
        meter = await find_meter() if inverter.own.settings.meter else None
    except GridprobeError:
        await DerInverter(inverter, None, disk).restore()
        raise
    return DerInverter(inverter, meter, disk)


def _has_room(found: FoundControl) -> bool:
    low, high = found.reach()
    return low < high


def _saved(found: FoundControl) -> SavedControl:
    control, values = found.control, found.resting
    return SavedControl(
        values=values,
        enable=control.enable if control.enable in values else None,
        setpoints=tuple(filter(None, (control.point, control.mirror))),
        reads_back=not found.hides_limit,
        unlimited=found.unlimited,
    )


def _excursion(found: FoundControl) -> Excursion:
    control, unit = found.control, found.kilo_per_unit(found.output)
    return Excursion(
        point=control.point,
        axis=control.axis,
        rating_kva=found.ratings.kva,
        kilo_per_unit=unit,
        before=found.nominal,
        restored_to=found.resting[control.point] * unit,
    )


def _subject(inverter: Inverter) -> str:
    """A proof holds for this device, with these signs."""
    own, quirks = inverter.own, inverter.quirks
    reversed_points = sorted(
        {
            x.point
            for x in inverter.controls
            if quirks.sign(x.point, reactive=x.axis == "reactive") < 0
        }
    )
    return f"{inverter.identity}; {own.settings.kind}; {own.p_sign} {own.q_sign} {reversed_points}"
