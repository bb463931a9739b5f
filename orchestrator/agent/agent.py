"""The agent: it answers the service, and is the last word on what its device does."""

import asyncio
import secrets
import time
from collections import Counter, deque
from contextlib import suppress

from orchestrator.agent.admission import Admission, Objection
from orchestrator.agent.device import Device
from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError, MeterDriver
from orchestrator.agent.limits import AgentLimits
from orchestrator.agent.probe import Probe
from orchestrator.agent.recovery import LONGEST_SETTLING_S, SETTLING_CHECK_S, Recovery
from orchestrator.agent.spool import Spool
from orchestrator.logs import get_logger
from orchestrator.protocol import messages, topics, wire
from orchestrator.protocol.clock import WallClock, monotonic
from orchestrator.protocol.link import Delivery, Link
from orchestrator.protocol.messages import Abort, Capability, Commit, Plan, Poll, Stored

MAX_WAITING_POLLS = 8
REMEMBERED_POLLS = 32


class Agent:
    """The program beside one device, which answers the service and carries out its plans.

    Call `run` once. With a driver that only measures, this is a meter.
    """

    def __init__(
        self,
        *,
        feeder: str,
        agent_id: str,
        driver: MeterDriver,
        limits: AgentLimits,
        link: Link,
        disk: Disk,
        clock: WallClock = time.time,
        scada: bool = False,
    ) -> None:
        """With `scada` the device is read once a cycle, and never moved."""
        self._commands_topic = topics.commands(feeder, agent_id)
        self._events_topic = topics.events(feeder, agent_id)
        self._link = link
        self._clock = clock
        self._log = get_logger(feeder=feeder, agent=agent_id)
        self._device = Device(driver, limits.device_timeout_s)
        self._recovery = Recovery(self._device, self._log)
        self._scada = scada
        may_probe = self._device.is_inverter and not scada
        self._limits = limits if may_probe else limits.model_copy(update={"kva": 0})
        self._admission = Admission(self._limits, boot_id=secrets.token_hex(8))
        self._spool = Spool(disk, self._send, self._log)
        self._armed: Plan | None = None
        self._probe: Probe | None = None
        self._committed: asyncio.Queue[Probe] = asyncio.Queue()
        self._polls: asyncio.Queue[tuple[Poll, float]] = asyncio.Queue(MAX_WAITING_POLLS)
        self._recent_polls: deque[str] = deque(maxlen=REMEMBERED_POLLS)
        self._polling_epoch: int | None = None
        self._highest_polling_epoch = 0
        self._poll_limit = wire.RateLimit()
        self._refusal_limit = wire.RateLimit(per_s=2)
        self.refused: Counter[str] = Counter()
        """How many messages were refused, by cause."""

    async def run(self) -> None:
        """Serve until cancelled. The inverter is put at nominal first, and left there."""
        await self._recovery.attempt()  # if that fails, the service must get to hear of it
        if self._spool.epoch is not None:  # no clock can be trusted to say when it last probed
            self._admission.rest_after(monotonic())
        self._log.info("agent_started")
        try:
            with self._link.listening(self._commands_topic, self._receive, self._greet):
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._run_probes())
                    tasks.create_task(self._answer_polls())
                    tasks.create_task(self._spool.keep_sending())
        finally:
            await self._recovery.attempt()
            await self._spool.flush()

    def _send(self, event: messages.Event) -> None:
        self._link.send(self._events_topic, wire.encode(event))

    def _greet(self) -> None:
        self._send(messages.Hello())
        self._spool.resend_soon()

    def _receive(self, delivery: Delivery) -> None:
        try:
            command = wire.decode(wire.COMMANDS, delivery.payload)
        except wire.BadMessageError as error:
            self._refuse(None, ("malformed", str(error)))
            return
        if delivery.retained:
            cycle_id = command.cycle_id if isinstance(command, Plan) else None
            self._refuse(cycle_id, ("retained", "a command kept by the broker is never fresh"))
            return
        match command:
            case Poll():
                self._queue_poll(command)
            case Plan():
                self._arm(command)
            case Commit():
                self._commit(command)
                if self._probe and self._probe.plan.cycle_id == command.cycle_id:
                    self._send(messages.Verdict(cycle_id=command.cycle_id, committed=True))
            case Abort():
                self._abort(command)
            case Stored():
                self._spool.forget(command.cycle_id)

    def _refuse(self, cycle_id: str | None, objection: Objection) -> None:
        refusal, detail = objection
        self.refused[refusal] += 1
        if self._refusal_limit.allows():
            self._log.warning(
                "command_refused",
                cycle=cycle_id,
                refusal=refusal,
                detail=detail,
                count=self.refused[refusal],
            )
            self._send(
                messages.Verdict(cycle_id=cycle_id, refusal=refusal, detail=wire.clip(detail))
            )

    def _arm(self, plan: Plan) -> None:
        if self._armed and _has_started(self._armed):
            self._disarm()
        if plan != self._armed:  # else our verdict was lost, and is simply given again
            if objection := self._objection(plan):
                self._refuse(plan.cycle_id, objection)
                return
            self._disarm()
            self._armed = plan
            self._spool.raise_epoch(plan.epoch)
            self._log.debug("plan_accepted", cycle=plan.cycle_id)
        self._send(messages.Verdict(cycle_id=plan.cycle_id))

    def _objection(self, plan: Plan) -> Objection | None:
        held = self._armed is not None and self._armed.epoch >= plan.epoch
        busy = held or self._probe is not None
        epoch = max(self._spool.epoch or 0, self._highest_polling_epoch)
        objection = self._admission.objection(plan, epoch=epoch, busy=busy)
        if objection is None and (problem := self._recovery.objection(moves=bool(plan.setpoints))):
            return "not_nominal", problem
        return objection

    def _disarm(self) -> None:
        if self._armed:
            self._admission.closed_cycles.append(self._armed.cycle_id)
            self._armed = None

    def _commit(self, commit: Commit) -> None:
        plan = self._armed
        if plan is None or plan.cycle_id != commit.cycle_id:
            return
        self._disarm()
        late = "the commit came after the start" if _has_started(plan) else None
        if reason := late or self._recovery.objection(moves=bool(plan.setpoints)):
            self._spool.submit(
                messages.Result(cycle_id=plan.cycle_id, outcome="failed", reason=reason)
            )
            return
        self._probe = Probe(
            plan, self._device, self._limits, self._spool.draft, self._trip, sample_once=self._scada
        )
        self._committed.put_nowait(self._probe)

    def _abort(self, abort: Abort) -> None:
        if self._probe and self._probe.plan.cycle_id == abort.cycle_id:
            self._probe.abort(abort.reason)
        elif self._armed and self._armed.cycle_id == abort.cycle_id:
            self._disarm()
        elif abort.cycle_id not in self._admission.closed_cycles:  # it overtook its plan
            self._admission.closed_cycles.append(abort.cycle_id)

    def _trip(self, reason: str) -> None:
        assert self._probe
        self._send(messages.Tripped(cycle_id=self._probe.plan.cycle_id, reason=reason))

    async def _run_probes(self) -> None:
        await self._recovery.restore()
        self._recovery.allow()
        while True:
            probe = await self._next_probe()
            try:
                await probe.run()
            finally:
                self._probe = None
                self._hand_in(probe)
            await self._recovery.restore()
            if probe.stepped:
                self._admission.rest_after(monotonic())
                self._recovery.allow(2 * min(probe.longest_hold_s, LONGEST_SETTLING_S))

    async def _next_probe(self) -> Probe:
        """Meanwhile the last return to nominal is confirmed."""
        if not self._device.can_verify:
            return await self._committed.get()
        confirming = asyncio.create_task(self._recovery.confirm())
        try:
            return await self._committed.get()
        finally:
            confirming.cancel()

    def _hand_in(self, probe: Probe) -> None:
        result = probe.result()
        self._spool.submit(result)
        write = self._log.info if result.outcome == "done" else self._log.warning
        write("probe_ended", cycle=result.cycle_id, outcome=result.outcome, reason=result.reason)

    def _queue_poll(self, poll: Poll) -> None:
        if poll.poll_id in self._recent_polls:  # copies must not use up the rate limit
            self.refused["repeated"] += 1
            return
        self._recent_polls.append(poll.poll_id)
        if poll.epoch != self._polling_epoch:  # a new service, which lacks what is in the spool
            self._polling_epoch = poll.epoch
            self._highest_polling_epoch = max(self._highest_polling_epoch, poll.epoch)
            self._spool.resend_soon()
        with suppress(asyncio.QueueFull):
            if self._poll_limit.allows():
                self._polls.put_nowait((poll, monotonic()))
                return
        self.refused["flooding"] += 1

    async def _answer_polls(self) -> None:
        while True:
            poll, received_s = await self._polls.get()
            capability, voltages_pu, problem = await self._look_at_device()
            now_s = monotonic()
            self._send(
                messages.Status(
                    poll_id=poll.poll_id,
                    boot_id=self._admission.boot_id,
                    received_s=received_s,
                    sent_s=now_s,
                    wall_zero_s=self._clock() - now_s,
                    capability=capability,
                    voltages_pu=voltages_pu,
                    ready_in_s=self._ready_in_s(),
                    problem=problem,
                    alarm=self._recovery.alarm,
                )
            )

    def _ready_in_s(self) -> float:
        if self._probe:
            remaining_s = max(0.0, self._probe.plan.end_at - self._probe.clock.now())
            return remaining_s + (self._limits.min_rest_s if self._probe.plan.setpoints else 0.0)
        settling_s = SETTLING_CHECK_S if self._device.discrepancy else 0.0
        return max(settling_s, self._admission.rested_s - monotonic())

    async def _look_at_device(self) -> tuple[Capability | None, tuple[float, ...], str | None]:
        """What the inverter may be asked for and its voltages, or else why it can only measure."""
        if not self._limits.kva:
            return None, (), None
        if self._probe or self._recovery.problem:
            return None, (), self._recovery.problem or "it is not back from its last probe"
        try:
            capability = await self._device.capability()
            phases = await self._device.measure()
        except DeviceError as error:
            return None, (), str(error)
        voltages_pu = tuple(values.u_pu for values in phases if values.u_pu is not None)
        if not voltages_pu:
            return None, (), "it cannot read its voltage"
        if excursion := self._limits.excursion(phases):
            return None, (), excursion
        return self._limits.narrow(capability), voltages_pu, None


def _has_started(plan: Plan) -> bool:
    return plan.clock_zero_at + monotonic() >= plan.start_at
