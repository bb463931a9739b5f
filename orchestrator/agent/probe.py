"""One plan, carried out on the agent's monotonic clock with no help from the network."""

import asyncio
import math
from collections.abc import Callable
from itertools import groupby

from orchestrator.agent.device import Device
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.limits import AgentLimits
from orchestrator.protocol.clock import SteadyClock
from orchestrator.protocol.messages import Outcome, PhaseValues, Plan, Result, Sample, Step
from orchestrator.protocol.wire import clip

MAX_BLIND_READS = 3
LEAST_SETTLED_SHARE = 0.25


class _Stop(Exception):
    def __init__(self, outcome: Outcome, reason: str) -> None:
        self.outcome: Outcome = outcome
        self.reason = reason


class Probe:
    """One committed plan: its steps, its samples, and the return to nominal."""

    def __init__(
        self,
        plan: Plan,
        device: Device,
        limits: AgentLimits,
        on_progress: Callable[[Result], None],
        on_trip: Callable[[str], None],
        *,
        sample_once: bool = False,
    ) -> None:
        self.plan = plan
        self._sample_once = sample_once
        self.clock = SteadyClock(plan.clock_zero_at)
        self._device = device
        self._limits = limits
        self._on_progress = on_progress
        self._on_trip = on_trip
        self._steps: list[Step] = []
        self._samples: list[Sample] = []
        # What the service is told if the agent dies before it can say more.
        self._outcome: Outcome = "interrupted"
        self._reason: str | None = "the agent stopped during the probe"
        self._remark: str | None = None
        self._time_limit: asyncio.Timeout | None = None
        self._blind_reads = 0
        self._read_s = 0.0

    @property
    def stepped(self) -> bool:
        return bool(self._steps)

    @property
    def longest_hold_s(self) -> float:
        """Of one setpoint. The planner makes that longer than the device's response."""
        runs = (len(list(run)) for _, run in groupby(self.plan.setpoints))
        return max(runs, default=0) * self.plan.slot_s

    def result(self) -> Result:
        return Result(
            cycle_id=self.plan.cycle_id,
            outcome=self._outcome,
            reason=self._reason,
            steps=tuple(self._steps),
            samples=tuple(self._samples),
        )

    def abort(self, reason: str) -> None:
        if self._outcome == "interrupted":
            self._outcome, self._reason = "aborted", reason
            if self._time_limit and not self._time_limit.expired():
                self._time_limit.reschedule(0)

    async def run(self) -> None:
        """However this ends, even by cancellation, its last act is the return to nominal."""
        try:
            async with self.clock.timeout_at(self.plan.end_at) as self._time_limit:
                await self._run_plan()
            await self._hold_until_end()
            self._end("done", self._remark)
        except TimeoutError:
            self._end("done", self._remark)
        except DeviceError as error:
            self._end("failed", str(error))
        except _Stop as stop:
            self._end(stop.outcome, stop.reason)
        finally:
            self._time_limit = None
            await self._return_to_nominal()

    def _end(self, outcome: Outcome, reason: str | None) -> None:
        if self._outcome == "interrupted":
            self._outcome, self._reason = outcome, reason

    async def _run_plan(self) -> None:
        if self._outcome == "aborted":
            return
        await self._confirm_nominal()
        await self._watch_before(self.plan.start_at)
        for slot in range(1, self.plan.slots + 1):
            await self._run_slot(slot)

    async def _hold_until_end(self) -> None:
        """Waking is quicker than timing out, so here the time limit is only for `abort`."""
        if self._outcome != "aborted":
            async with asyncio.timeout(None) as self._time_limit:
                await self.clock.sleep_until(self.plan.end_at)

    async def _confirm_nominal(self) -> None:
        """The plan is safe as a deviation. From another output, as under a cloud, it is not."""
        assumed = self.plan.nominal
        if assumed is None or not self.plan.setpoints:
            return
        actual = (await self._device.capability()).nominal
        shift_kva = math.hypot(actual.p_kw - assumed.p_kw, actual.q_kvar - assumed.q_kvar)
        if shift_kva > self._limits.max_nominal_shift * self._limits.kva:
            self.plan = self.plan.model_copy(update={"setpoints": ()})
            self._remark = f"it only measured, as its output had moved by {shift_kva:.1f} kVA"

    async def _run_slot(self, slot: int) -> None:
        begins_at = self.plan.start_at + (slot - 1) * self.plan.slot_s
        ends_at = begins_at + self.plan.slot_s
        sample_at = begins_at + self.plan.sample_after_s
        # A plan is safe for inverters up to one slot apart, and no further.
        behind_at = ends_at + self.plan.slot_s
        revert_at = min(behind_at, self.plan.end_at)
        try:
            async with self.clock.timeout_at(behind_at):
                if not await self._step(slot, begins_at, ends_at, revert_at):
                    return
                await self._watch_before(sample_at)
                await self.clock.sleep_until(sample_at)
                if self._is_sampled(slot):
                    await self._sample(slot)
                await self._check_following(slot, sample_at)
                await self._watch_before(ends_at)
        except TimeoutError:
            if self.plan.setpoints:
                raise _Stop("failed", f"it fell a whole slot behind in slot {slot}") from None

    async def _step(self, slot: int, begins_at: float, ends_at: float, revert_at: float) -> bool:
        """Enter the slot, unless it is too late. All that can be done ahead precedes the wait."""
        setpoint = self.plan.setpoints[slot - 1] if self.plan.setpoints else None
        async with self._device.reserved(begins_at - self.clock.now()):
            await self.clock.sleep_until(begins_at)
            began_at = self.clock.now()
            if self._outcome == "aborted" or began_at >= ends_at:
                return False  # after a stall, this setpoint no longer fits the others'
            if setpoint is None:
                return True
            try:
                await self._device.apply(setpoint, slot=slot, revert_after_s=revert_at - began_at)
            finally:
                self._steps.append(Step(slot=slot, began_at=began_at, ended_at=self.clock.now()))
        return True

    def _is_sampled(self, slot: int) -> bool:
        """One value a cycle is taken midway, or as soon after as the device gives it."""
        if not self._sample_once:
            return True
        return 2 * slot >= self.plan.slots and not any(x.phases for x in self._samples)

    async def _check_following(self, slot: int, sample_at: float) -> None:
        """A step that came late has had no time to settle, and says nothing of the device."""
        plan = self.plan
        settling_s = LEAST_SETTLED_SHARE * plan.sample_after_s
        if not plan.setpoints or self._steps[-1].ended_at > sample_at - settling_s:
            return
        # A slow inverter is given one setpoint for several slots, and is due by the last of them.
        is_last = plan.setpoints[slot : slot + 1] != plan.setpoints[slot - 1 : slot]
        if miss := await self._device.check_following(settled=is_last):
            raise _Stop("failed", clip(f"the inverter does not follow the plan: {miss}"))

    async def _sample(self, slot: int) -> None:
        began_at = self.clock.now()
        phases, problem = await self._read()
        self._samples.append(
            Sample(
                slot=slot,
                began_at=began_at,
                ended_at=self.clock.now(),
                phases=phases,
                problem=problem,
            )
        )
        self._on_progress(self.result())
        self._guard(phases)

    async def _watch_before(self, at: float) -> None:
        """Keep reading the voltage, for as long as that cannot delay what is due at `at`."""
        every_s = self._limits.watch_every_s
        while self.plan.setpoints and self.clock.now() + 1.25 * every_s + 2 * self._read_s < at:
            await asyncio.sleep(every_s)
            phases, _ = await self._read()
            self._guard(phases)

    async def _read(self) -> tuple[tuple[PhaseValues, ...], str | None]:
        began_at = self.clock.now()
        try:
            return await self._device.measure(), None
        except DeviceError as error:
            return (), str(error)
        finally:
            self._read_s = self.clock.now() - began_at

    def _guard(self, phases: tuple[PhaseValues, ...]) -> None:
        if not self.plan.setpoints:
            return
        if excursion := self._limits.excursion(phases):
            self._on_trip(excursion)
            raise _Stop("tripped", excursion)
        blind = all(values.u_pu is None for values in phases)
        self._blind_reads = self._blind_reads + 1 if blind else 0
        if self._blind_reads >= MAX_BLIND_READS:
            raise _Stop("failed", "the voltage cannot be read, so it is not safe to go on")

    async def _return_to_nominal(self) -> None:
        if not self.stepped:
            return
        began_at = self.clock.now()
        try:
            await self._device.restore()
        except DeviceError as error:  # the agent goes on trying
            if self._outcome != "tripped":
                self._outcome, self._reason = "failed", str(error)
        finally:
            self._steps.append(Step(slot=None, began_at=began_at, ended_at=self.clock.now()))
