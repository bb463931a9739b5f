"""The service's side of the protocol, played one message at a time."""

import asyncio
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from orchestrator.errors import GridprobeError
from orchestrator.protocol import topics, wire
from orchestrator.protocol.clock import SteadyClock
from orchestrator.protocol.link import Delivery, Link
from orchestrator.protocol.messages import (
    Abort,
    Command,
    Commit,
    Event,
    Plan,
    Poll,
    Result,
    Status,
    Stored,
    Verdict,
)
from orchestrator.service.agents.clock_offset import ClockOffset

LONGEST_REST_S = 900.0
SAMPLE_SHARE = 0.6

E = TypeVar("E", bound=Event)


class Nonconformity(GridprobeError):
    """The agent did not do as the protocol says."""


class NotApplicable(GridprobeError):
    """A check cannot be made on this agent, or was not allowed."""


@dataclass(frozen=True)
class Terms:
    """The agent under test, and how long and how far it may be tried."""

    feeder: str
    agent: str
    slot_s: float = 1.0
    timeout_s: float = 2.0
    """For any answer."""
    step_kva: float = 0.0
    """How far the inverter may be moved. At zero no plan with setpoints is ever committed."""


class Examiner:
    """A stand-in for the service, which sends one agent what each check calls for."""

    def __init__(self, link: Link, terms: Terms) -> None:
        self.terms = terms
        self.clock = SteadyClock.set_by(time.time)
        self.epoch = round(time.time() * 1000)  # as a service that started now would choose
        self.unreadable: list[str] = []
        self._link = link
        self._heard: list[Event] = []
        self._news = asyncio.Event()
        self._plans: list[str] = []

    def hear(self, delivery: Delivery) -> None:
        try:
            self._heard.append(wire.decode(wire.EVENTS, delivery.payload))
        except wire.BadMessageError as error:
            self.unreadable.append(str(error))
        self._news.set()

    def send(self, command: Command | bytes) -> None:
        payload = command if isinstance(command, bytes) else wire.encode(command)
        self._link.send(topics.commands(self.terms.feeder, self.terms.agent), payload)

    async def listen(self, kind: type[E], wanted: Callable[[E], bool], within_s: float) -> E | None:
        """Take the first such message, whether it came already or comes in time."""
        try:
            async with asyncio.timeout(within_s):
                while True:
                    for index, event in enumerate(self._heard):
                        if isinstance(event, kind) and wanted(event):
                            del self._heard[index]
                            return event
                    self._news.clear()
                    await self._news.wait()
        except TimeoutError:
            return None

    async def result_of(self, plan: Plan, within_s: float) -> Result | None:
        return await self.listen(Result, lambda result: result.cycle_id == plan.cycle_id, within_s)

    async def poll(self) -> tuple[Status, ClockOffset]:
        poll_id, asked_at = secrets.token_hex(6), self.clock.now()
        self.send(Poll(poll_id=poll_id, epoch=self.epoch))
        status = await self.listen(Status, lambda x: x.poll_id == poll_id, self.terms.timeout_s)
        if status is None:
            hint = (
                f" It sent something unreadable: {self.unreadable[-1]}" if self.unreadable else ""
            )
            raise Nonconformity(f"No status answered a poll in {self.terms.timeout_s:g} s.{hint}")
        return status, ClockOffset.of(status, asked_at=asked_at, answered_at=self.clock.now())

    async def rested(self) -> Status:
        status, _ = await self.poll()
        if status.ready_in_s > LONGEST_REST_S:
            raise NotApplicable(f"The agent rests for another {status.ready_in_s:.0f} s.")
        if status.ready_in_s:
            await asyncio.sleep(status.ready_in_s + self.terms.slot_s)
            status, _ = await self.poll()
        return status

    async def plan(self, **changes: Any) -> Plan:
        """A sound plan that only measures, but for `changes`."""
        status, fix = await self.poll()
        sound = Plan(
            cycle_id=f"conformance-{secrets.token_hex(6)}",
            epoch=self.epoch,
            boot_id=status.boot_id,
            clock_zero_at=fix.zero_at,
            start_at=self.clock.now() + self.terms.timeout_s / 2,
            slots=2,
            slot_s=self.terms.slot_s,
            sample_after_s=SAMPLE_SHARE * self.terms.slot_s,
        )
        self._plans.append(sound.cycle_id)
        return sound.model_copy(update=changes)

    async def offer(self, plan: Plan) -> Verdict:
        self.send(plan)
        timeout_s = self.terms.timeout_s
        verdict = await self.listen(
            Verdict, lambda x: x.cycle_id == plan.cycle_id and not x.committed, timeout_s
        )
        if verdict is None:
            raise Nonconformity(f"No verdict answered a plan in {timeout_s:g} s.")
        return verdict

    async def arm(self, plan: Plan) -> None:
        if (verdict := await self.offer(plan)).refusal:
            raise Nonconformity(f"A sound plan was refused as {verdict.refusal}: {verdict.detail}")

    async def run(self, plan: Plan, *, confirm: bool = True) -> Result:
        await self.arm(plan)
        self.send(Commit(cycle_id=plan.cycle_id))
        result = await self.result_of(plan, plan.end_at - self.clock.now() + self.terms.timeout_s)
        if result is None:
            raise Nonconformity("No result followed a committed plan.")
        if confirm:
            self.send(Stored(cycle_id=plan.cycle_id))
        if result.outcome != "done":
            raise Nonconformity(f"A sound plan ended as {result.outcome}: {result.reason}")
        return result

    def call_off(self) -> None:
        """Leave nothing of ours armed or spooled. Results of real cycles stay with the agent."""
        for cycle_id in self._plans:
            self.send(Abort(cycle_id=cycle_id, reason="the check is over"))
            self.send(Stored(cycle_id=cycle_id))
        self._plans.clear()

    def confirm_leftovers(self) -> None:
        for event in self._heard:
            if isinstance(event, Result) and event.cycle_id.startswith("conformance-"):
                self.send(Stored(cycle_id=event.cycle_id))
        self._heard.clear()
