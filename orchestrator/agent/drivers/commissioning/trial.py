"""Prove an inverter's controls: each apart, in each sign, and then by its revert timer."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from orchestrator.agent.drivers.commissioning.noise import Noise
from orchestrator.agent.drivers.commissioning.step import (
    RUNAWAY_STEPS,
    SIGNIFICANT_SIGMAS,
    NotRestoredError,
    RefusedStepError,
    Step,
    Stepper,
    with_part,
)
from orchestrator.agent.drivers.provable import Axis, Candidate, Proof, Provable, along
from orchestrator.agent.limits import AgentLimits

STEP_SHARE = 0.1
LONGEST_STEPS = 3
"""How many steps it may take to cross zero, to try the other sign."""
REPEATS = 2
FOLLOWED_SHARE = 0.3
"""Of a step: how far the output may end from it."""


@dataclass
class Trial:
    """The commissioning of one inverter's controls.

    `run` fills in the findings as it goes, so that they outlast a stop halfway.
    """

    subject: Provable
    stepper: Stepper
    limits: AgentLimits
    noise: Noise
    tell: Callable[[str, str], None]
    """Takes a heading and a finding."""
    proofs: dict[str, Proof] = field(default_factory=dict)
    usable: set[Axis] = field(default_factory=set)
    meter_reversed: dict[bool, bool] = field(default_factory=dict)
    """By whether the axis is the reactive one."""
    reversed_points: set[str] = field(default_factory=set)
    """Controls by name, and the inverter's own readings as `p_kw` and `q_kvar`."""

    async def run(self) -> None:
        """A stop before the first finding leaves the agent as it was."""
        try:
            await self._prove_each_axis()
        except BaseException:
            if self.proofs:
                await self.subject.keep(self.proofs)
            raise
        await self.subject.keep(self.proofs)

    async def _prove_each_axis(self) -> None:
        """In order of preference, until a control passes."""
        for control in await self.subject.candidates():
            if control.axis in self.usable:
                continue
            try:
                proof = await self._prove(control.name)
            except NotRestoredError as error:
                self.proofs[control.name] = Proof(fault=str(error))
                raise NotRestoredError(
                    f"Stopped at {control.name}: {error}. Check its settings on site now."
                ) from None
            if proof:
                self.proofs[control.name] = proof
                if not proof.obstacle(needs_timer=control.needs_timer):
                    self.usable.add(control.axis)

    async def _prove(self, name: str) -> Proof | None:
        """None if it cannot be tried now."""
        signs, faults = [], []
        for sign in (-1, 1):
            if (planned := await self._plan(name, sign)) is None:
                continue
            fault, may_go_on = await self._try(*planned)
            if fault and not may_go_on:
                return Proof(fault=fault)
            faults += [fault] if fault else []
            signs += [] if fault else [sign]
        if not signs:
            return Proof(fault=faults[0]) if faults else None
        reverted, planned = None, await self._plan(name, signs[0])
        if planned is None:
            return None
        if planned[0].has_timer:
            try:
                reverted = bool((await self.stepper.step(*planned, by_timer=True)).timer_reverted)
            except RefusedStepError as error:
                return Proof(fault=str(error))
            self.tell(f"{name}, timer", "the output came back" if reverted else "DID NOT REVERT")
        return Proof(
            signs=tuple(signs),
            timer_reverts=reverted,
            response_s=self.stepper.response_s,
            fault=next(iter(faults), None),
        )

    async def _plan(self, name: str, sign: int) -> tuple[Candidate, float] | None:
        """From the output as it is now, which the sun or the site's load may have moved."""
        control = next((x for x in await self.subject.candidates() if x.name == name), None)
        if control is None or (control.axis == "limit" and sign < 0):
            return None
        value = choose_value(control, sign, self.limits, self.noise)
        if value is None:
            self.tell(
                _heading(control, sign),
                "not tested: no step that stands out from the noise fits the device and "
                "`limits.kva` now. Try when the site is quiet and, for PV, in daylight",
            )
        return None if value is None else (control, value)

    async def _try(self, control: Candidate, value: float) -> tuple[str | None, bool]:
        """What is wrong with this sign, and whether the other is still worth trying."""
        heading = _heading(control, value)
        try:
            step = await self._steady_step(control, value)
        except RefusedStepError as error:
            self.tell(heading, str(error))
            return str(error), True
        out, unit = step.out, "kvar" if control.axis == "reactive" else "kW"
        (own, site), voltage_sign = out.shares(out.end), step.voltage_sign
        seen = f"asked {out.asked:+.4g} {unit}; the inverter gave {own * out.asked:+.4g}"
        self.tell(heading, seen + (f", the meter {site * out.asked:+.4g}" * control.has_meter))
        own = own if out.end.own_frame else abs(own)  # with only a meter, it takes the blame
        if abs(own) < FOLLOWED_SHARE:
            return _ignored(control, value), True
        is_mirrored = abs(out.end.own + value) < FOLLOWED_SHARE * abs(value)
        if (
            out.end.own_frame
            and own > 0
            and (is_mirrored or (own > RUNAWAY_STEPS and out.end.own * value < 0))
        ):
            # From an output that was not zero, a reversed setpoint can still move it the right way.
            own, site, voltage_sign = -1.0, -site / own, -voltage_sign
        if abs(abs(own) - 1) > FOLLOWED_SHARE and own > 0:
            return (
                f"it made {own:.0%} of a {_word(value)} step. Check `rated_kw`, `rated_kvar`",
                True,
            )
        if not _meter_sign(step):
            fault = (
                "the meter did not see the step, or not its size. Check that it is at the point "
                "of coupling, and its ratio. If it is right, try when the site is quieter"
            )
            return fault, False
        return self._sign_fault(
            control, replace(step, voltage_sign=voltage_sign), own > 0, site > 0
        ), False

    async def _steady_step(self, control: Candidate, value: float) -> Step:
        """An appliance can switch during a step, so a meter is blamed only for what it repeats."""
        step = await self.stepper.step(control, value)
        expected = -1 if any(self.meter_reversed.values()) else 1
        for _ in range(REPEATS):
            has_moved = abs(step.out.shares(step.out.end)[0]) >= FOLLOWED_SHARE
            if not has_moved or _meter_sign(step) == expected:
                break
            expected, step = _meter_sign(step), await self.stepper.step(control, value)
        return step

    def _sign_fault(self, control: Candidate, step: Step, own: bool, site: bool) -> str | None:
        """`own` and `site` say whether each reading went the way that was asked."""
        is_reactive = control.axis == "reactive"
        has_only_a_meter = step.out.end.own_frame is None
        if step.voltage_sign:
            truth = step.voltage_sign > 0
        elif own == site and (own or control.has_meter):
            truth = own
        elif own and (not is_reactive or self.meter_reversed.get(False) or has_only_a_meter):
            truth = True  # two witnesses against one; but makes differ on the sign of vars
        else:
            return _undecided(control, own=own)
        if control.has_meter:
            self.meter_reversed[is_reactive] = site != truth
        if truth and own:
            return None
        if not truth:
            self.reversed_points.add(control.name)
        if own != truth:
            self.reversed_points.add("q_kvar" if is_reactive else "p_kw")
        what = "its own reading is REVERSED" if truth else "the inverter takes it REVERSED"
        return f"{what}. Set `reversed_points` as shown, and commission again"


def choose_value(control: Candidate, sign: int, limits: AgentLimits, noise: Noise) -> float | None:
    """A setpoint of this sign, a tenth of the rating from the output, or what room there is."""
    size, nominal = STEP_SHARE * min(control.kva, limits.kva), along(control.axis, control.nominal)
    (low, high), level = control.reach, sign * nominal
    values = [sign * (max(level, 0) + size)]
    if level > size:  # toward zero is the gentler way
        values.insert(0, sign * (level - size))
    if control.axis == "limit":
        values = [nominal - size]
    least = max(size / 4, 2 * SIGNIFICANT_SIGMAS * noise.total_kw)
    for value in (max(low, min(value, high)) for value in values):
        fits = least < abs(value - nominal) <= LONGEST_STEPS * size and sign * value > 0
        if fits and limits.allows(with_part(control, value)):
            return value
    return None


def _meter_sign(step: Step) -> int:
    """Whether the meter showed the inverter's change, its opposite, or neither."""
    own, site = step.out.shares(step.out.end)
    ratio = site / own if step.out.end.own_frame else site
    return 0 if not 0.5 <= abs(ratio) <= 2 else 1 if ratio > 0 else -1


def _heading(control: Candidate, sign: float) -> str:
    return control.name if control.axis == "limit" else f"{control.name}, {_word(sign)}"


def _word(sign: float) -> str:
    return "positive" if sign > 0 else "negative"


def _ignored(control: Candidate, value: float) -> str:
    remedy = {
        "reactive": "If volt-var or a power factor overrides it, see `suspend_reactive_modes`",
        "active": "Check that the battery is neither full nor empty, and that remote control is on",
        "limit": "Check that remote control is on, and has priority",
    }
    return f"it stores a {_word(value)} setpoint and ignores it. {remedy[control.axis]}"


def _undecided(control: Candidate, *, own: bool) -> str:
    if own:
        return (
            "the meter's vars are REVERSED against the inverter's, and the voltage does not show "
            "which is right. Check with an instrument, then set `meter.reactive_positive` or "
            "`quirks.reactive_reversed`, and commission again"
        )
    return (
        "its own reading is REVERSED against the setpoint, and nothing else shows which is right. "
        f"Check with an instrument, then list {control.name} or that reading in "
        "`quirks.reversed_points`, and commission again"
    )
