"""One small step of one control: what the inverter and the meter made of it, and how soon."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from statistics import fmean

from orchestrator.agent.device import Device
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.commissioning import noise as quiet
from orchestrator.agent.drivers.provable import Candidate, Provable, along
from orchestrator.agent.limits import AgentLimits
from orchestrator.agent.recovery import LONGEST_SETTLING_S
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import PhaseValues, Setpoint

SETTLED_SAMPLES = 3
SETTLED_SHARE = 0.1
"""Of the step: a reading this near to its end has arrived."""
RUNAWAY_STEPS = 3.0
SIGNIFICANT_SIGMAS = 4.0
FINEST_VOLTAGE_PU = 1e-4
RESPONSE_MARGIN = 1.5
TRIAL_TIMER_S = 2.0
TIMER_GRACE_S = 2.0


class RefusedStepError(DeviceError):
    """The device refused the setpoint, or did not store it."""


class NotRestoredError(DeviceError):
    """After a step, the inverter's output did not come back."""


@dataclass(frozen=True)
class Reading:
    """The inverter's and the meter's values at one instant, along the axis that is stepped."""

    at_s: float
    own: float
    site: float
    u_pu: float
    own_frame: Setpoint | None = None
    site_frame: tuple[PhaseValues, ...] = ()
    """All that was read, to tell when the device refreshed it; likewise `own_frame`."""


@dataclass(frozen=True)
class Edge:
    """The readings from one write until they settled. `asked` is the change that it called for."""

    start: Reading
    asked: float
    readings: Sequence[Reading]

    @property
    def end(self) -> Reading:
        return _mean(self.readings[-SETTLED_SAMPLES:])

    def shares(self, reading: Reading) -> tuple[float, float]:
        """Of the change asked for: how much the inverter, and the meter, have shown."""
        start = self.start
        return (reading.own - start.own) / self.asked, (reading.site - start.site) / self.asked

    def is_over(self, band: float) -> bool:
        """In size alone, since the signs are what is being measured."""
        sizes = [tuple(map(abs, self.shares(reading))) for reading in self.readings]
        if sizes[-1][0] > RUNAWAY_STEPS:
            return True
        last = sizes[-SETTLED_SAMPLES:]
        if all(abs(own - 1) <= SETTLED_SHARE and abs(site - 1) <= band for own, site in last):
            return len(last) == SETTLED_SAMPLES
        # After five times as long as its first half took, even an exponential has levelled off.
        times_s = [
            self._after_s(x) for x, n in zip(self.readings, sizes, strict=True) if min(n) >= 0.5
        ]
        return len(times_s) >= SETTLED_SAMPLES and times_s[-SETTLED_SAMPLES] >= 5 * times_s[0]

    def response_s(self, band: float) -> float | None:
        """How long it takes at the worst phase of the device's refresh. None if it did not move.

        This step met one phase by chance. Another could wait for one more refresh, which lasts at
        least as long as any reading stood still.
        """
        own_end, site_end = self.shares(self.end)
        if abs(own_end) < 0.5:
            return None
        site_band = band if abs(site_end) >= 0.5 else float("inf")
        for count, reading in enumerate(self.readings, start=1):
            own, site = self.shares(reading)
            if abs(own - own_end) <= SETTLED_SHARE and abs(site - site_end) <= site_band:
                waiting = self.readings[:count]
                still_s = max(
                    self._still_s(waiting, lambda x: x.own_frame or x.site_frame),
                    self._still_s(waiting, lambda x: x.site_frame),
                )
                return self._after_s(reading) + still_s
        return None

    def _still_s(self, readings: Sequence[Reading], frame: Callable[[Reading], object]) -> float:
        changes_s = [next(run).at_s for _, run in groupby([self.start, *readings], frame)]
        return max((b - a for a, b in pairwise(changes_s)), default=0.0)

    def _after_s(self, reading: Reading) -> float:
        return reading.at_s - self.start.at_s


@dataclass(frozen=True)
class Step:
    """The response to one test step."""

    setpoint: float
    out: Edge
    voltage_sign: int
    """1 if the voltage went with the step and came back, -1 if against it, 0 if not clearly."""
    timer_reverted: bool | None


class Stepper:
    """A step test of one control at a time, which keeps the longest delays that it has met."""

    def __init__(
        self, device: Device, subject: Provable, limits: AgentLimits, noise: quiet.Noise
    ) -> None:
        self._device = device
        self._subject = subject
        self._limits = limits
        self._noise = noise
        self.response_s: float | None = None
        """With a margin."""
        self.write_s = 0.0

    @property
    def hold_s(self) -> float:
        """How long a step that is not followed is waited for."""
        known_s = LONGEST_SETTLING_S if self.response_s is None else max(10, 2 * self.response_s)
        return min(known_s, LONGEST_SETTLING_S, self._limits.max_probe_s)

    async def step(self, control: Candidate, value: float, *, by_timer: bool = False) -> Step:
        """Hold `value` until it shows, then return: first by the device's timer, if `by_timer`."""
        start, reverted = await self._baseline(control), None
        try:
            value = await self._hold(control, value, self.hold_s + TIMER_GRACE_S)
            nominal = start.own if start.own_frame else along(control.axis, control.nominal)
            out = await self._watch(control, start, value - nominal, self.hold_s)
            if by_timer and abs(out.shares(out.end)[0]) >= 0.5:
                reverted = await self._timer_reverts(control, value, out)
            leaving = await self._read(control)
        except RefusedStepError:
            await self._device.restore()
            await self._confirm_nominal()
            raise
        finally:
            await self._device.restore()
        back = out
        if abs(start.own - leaving.own) >= abs(out.asked) / 2:
            back = await self._watch(control, leaving, start.own - leaving.own, LONGEST_SETTLING_S)
        await self._confirm_nominal()
        return Step(value, out, self._voltage_sign(out, back), reverted)

    async def _hold(self, control: Candidate, value: float, revert_after_s: float) -> float:
        setpoint, began_s = with_part(control, value), monotonic()
        self._device.at_nominal = False
        try:
            async with self._device.reserved():
                return await self._subject.hold(
                    control.name, setpoint, revert_after_s=revert_after_s
                )
        except DeviceError as error:
            raise RefusedStepError(str(error)) from error
        finally:
            self.write_s = max(self.write_s, monotonic() - began_s)

    async def _timer_reverts(self, control: Candidate, value: float, out: Edge) -> bool:
        """As when the agent dies: nothing more is written."""
        await self._hold(control, value, TRIAL_TIMER_S)
        due_s = monotonic() + TRIAL_TIMER_S + TIMER_GRACE_S + 2 * (self.response_s or 0.0)
        home = 0
        while monotonic() < due_s and home < SETTLED_SAMPLES:
            await asyncio.sleep(quiet.SAMPLE_EVERY_S)
            own, _ = out.shares(await self._read(control))
            # More sun than before is no fault of the timer's.
            home = home + 1 if (own if control.axis == "limit" else abs(own)) < 0.3 else 0
        return home >= SETTLED_SAMPLES

    async def _watch(self, control: Candidate, start: Reading, asked: float, for_s: float) -> Edge:
        readings: list[Reading] = []
        edge = Edge(start, asked or float("inf"), readings)
        band = max(SETTLED_SHARE, SIGNIFICANT_SIGMAS * self._noise.total_kw / abs(edge.asked))
        while True:
            readings.append(await self._read(control))
            if edge.is_over(band) or monotonic() - start.at_s > for_s:
                break
            await asyncio.sleep(quiet.SAMPLE_EVERY_S)
        if (response_s := edge.response_s(band)) is not None:
            self.response_s = max(self.response_s or 0.0, RESPONSE_MARGIN * response_s)
        return edge

    async def _confirm_nominal(self) -> None:
        await self._device.check_nominal(settled=True)
        if self._device.discrepancy:
            raise NotRestoredError(f"after a test it was not restored: {self._device.discrepancy}")

    async def _baseline(self, control: Candidate) -> Reading:
        readings = [await self._read(control)]
        while len(readings) < SETTLED_SAMPLES:
            await asyncio.sleep(quiet.SAMPLE_EVERY_S)
            readings.append(await self._read(control))
        return _mean(readings)

    async def _read(self, control: Candidate) -> Reading:
        phases, output = await self._device.measure(), await self._subject.output()
        if excursion := self._limits.excursion(phases):
            raise DeviceError(f"Stopped: {excursion}. If the grid is sound, check `nominal_v`.")
        voltages = [values.u_pu for values in phases if values.u_pu is not None]
        if not voltages:
            raise DeviceError(
                "Stopped: the device gives no voltage, so no step can be guarded. Check `phases`: "
                "a mean over three phases serves only for `balanced`."
            )
        powers = [x.q_kvar if control.axis == "reactive" else x.p_kw for x in phases]
        site = None if None in powers else sum(filter(None, powers))
        if output and not control.has_meter:
            site = along(control.axis, output)
        if site is None:
            raise DeviceError("Stopped: the meter does not give its power on each of `phases`.")
        own = along(control.axis, output) if output else site
        return Reading(monotonic(), own, site, fmean(voltages), output, phases)

    def _voltage_sign(self, out: Edge, back: Edge) -> int:
        """The grid's own wandering does not turn round just when the step does."""
        noise = self._noise
        sigma_pu = max(noise.u_pu or 0.0, noise.u_resolution_pu or 0.0, FINEST_VOLTAGE_PU)
        rise_pu, fall_pu = out.end.u_pu - out.start.u_pu, back.start.u_pu - back.end.u_pu
        is_clear = min(abs(rise_pu), abs(fall_pu)) > SIGNIFICANT_SIGMAS * sigma_pu
        if not (is_clear and 0.5 < rise_pu / fall_pu < 2):
            return 0
        return 1 if rise_pu * out.asked > 0 else -1


def with_part(control: Candidate, value: float) -> Setpoint:
    """The inverter's present output, but for the part that this control sets."""
    key = "q_kvar" if control.axis == "reactive" else "p_kw"
    return control.nominal.model_copy(update={key: value})


def _mean(readings: Sequence[Reading]) -> Reading:
    own, site = fmean(x.own for x in readings), fmean(x.site for x in readings)
    last, u_pu = readings[-1], fmean(x.u_pu for x in readings)
    return Reading(last.at_s, own, site, u_pu, last.own_frame, last.site_frame)
