"""One cycle, from the moment the schedule fires until its report is out."""

import asyncio
from contextlib import suppress

from orchestrator.errors import GridprobeError
from orchestrator.probing.assessment.report import CheckReport
from orchestrator.probing.design.plan import Plan
from orchestrator.protocol import messages
from orchestrator.protocol.clock import SteadyClock
from orchestrator.service.agents.agent_session import AgentSession
from orchestrator.service.agents.replies import ATTEMPTS
from orchestrator.service.agents.roster import Presence
from orchestrator.service.cycle import participants
from orchestrator.service.cycle.context import Context
from orchestrator.service.cycle.grading import grade, in_brief
from orchestrator.service.cycle.learning import learned_so_far
from orchestrator.service.cycle.screening import screen
from orchestrator.service.cycle.timeline import Timeline
from orchestrator.service.report import (
    CycleReport,
    CycleStatus,
    Identifiability,
    Interval,
    Participant,
    utc,
)
from orchestrator.service.reporting.publisher import Publisher
from orchestrator.service.store.database import StoreError
from orchestrator.service.store.ledger import Learned
from orchestrator.service.store.turns import Turn

NOTICE_S_PER_AGENT = 0.002  # a plan and a commit take this long to reach one more agent
LEAST_NOTICE_S = 0.1
LAST_COMMIT_S = 0.02  # before the start; a later one would only be refused
MOST_NOTICE_SHARE = 0.4  # of the time to spare; the rest is for collecting and estimating
MOST_WAIT_SHARE = 0.75  # likewise, for a feeder that waits for its turn in a group
TURN_GAP_S = 0.5  # between two turns, on top of the devices' settling and clock errors
TOO_SLOW_TO_ARM = (
    "arming was not over by the planned start, so no inverter moved; "
    "if that recurs, raise reply_timeout_s and lead_s"
)


class _End(Exception):
    """An early end: the cycle goes straight to its report."""

    def __init__(self, status: CycleStatus, reason: str) -> None:
        self.status: CycleStatus = status
        self.reason = reason


class Cycle:
    """One probing cycle, from its check to its report.

    Its dispatch is already claimed in the store. All its times are on a clock that cannot jump.
    """

    def __init__(self, context: Context, publisher: Publisher, claimed: CycleReport) -> None:
        self._context = context
        self._publisher = publisher
        self._campaign = context.campaign
        self._clock = SteadyClock.set_by(context.clock)
        self._deadline = context.schedule.deadline(claimed.dispatch_at.timestamp())
        self._time_limit: asyncio.Timeout | None = None
        self._abort_reason: str | None = None
        self._session = AgentSession(
            context.channel, claimed.cycle_id, self._campaign.effective_reply_timeout_s, self.abort
        )
        self._present: dict[str, Presence] = {}
        self._agents: dict[str, Participant] = {}
        self._learned_before: Learned | None = None
        self._learned: Learned | None = None
        self._results_used = 0
        self._check_s = 0.0
        self.timeline = Timeline(context, claimed.cycle_id, self._clock)
        self.report = claimed

    async def run(self) -> CycleReport:
        """Whatever happens, even cancellation, the agents are called off and a report is made."""
        with self._context.channel.handling(self._session.hear):
            try:
                async with self._clock.timeout_at(self._deadline) as self._time_limit:
                    await self._check()
                    plan = await self._plan()
                    interval = await self._arm(plan)
                    await self._probe(interval)
                    await self._collect()
                    await self._estimate()
            except asyncio.CancelledError:
                await self._end_early(_End("aborted", "the service was told to stop"))
                raise
            except Exception as error:
                await self._end_early(self._ending_for(error))
            finally:
                self._time_limit = None
                await self._report()
        return self.report

    def abort(self, reason: str) -> bool:
        """Stop the cycle at once. False if it is already ending."""
        if self._abort_reason or self._time_limit is None or self._time_limit.expired():
            return False
        self._abort_reason = reason
        self._session.call_off(reason)
        self._time_limit.reschedule(0)
        return True

    async def _check(self) -> None:
        """Find the devices that are online with a good clock."""
        with self.timeline.step("check") as note:
            if obstacle := self._context.channel.obstacle:
                raise _End("skipped", obstacle)
            tolerance_s = participants.clock_tolerance_s(self._campaign)
            self._present = await self._context.roster.call(self._clock, aim_s=tolerance_s / 3)
            start_at = self._clock.now() + self._notice_s()
            self._agents = {
                device.id: participants.participant_for(
                    device, self._present.get(device.id), tolerance_s, start_at
                )
                for device in self._campaign.devices
            }
            state, notes = await self._context.state.current()
            self._update(state=state, notes=notes)
            note.text = f"{len(self._taking_part())} of {len(self._agents)} devices ready"

    async def _plan(self) -> Plan:
        """Design their probes, and judge what those can identify."""
        with self.timeline.step("plan") as note:
            set_aside = self._context.ledger.set_aside
            known = len(set_aside)
            self._learned_before, notes = await learned_so_far(self._context)
            damage = (f"{record} and was set aside" for _, record in set_aside[known:])
            self._update(notes=(*self.report.notes, *damage, *notes))
            began_at = self._clock.now()
            plan = (await self._check_identifiability(plan=None)).plan
            self._check_s = self._clock.now() - began_at
            moving = {schedule.id for schedule in plan.schedules}
            for agent in self._taking_part():
                if agent not in moving:
                    self._change_participant(agent, role="measuring")
            note.text = f"{plan.slots} slots of {plan.slot_s:g} s, {len(moving)} inverters"
            return plan

    async def _arm(self, plan: Plan) -> Interval:
        """Send each agent its whole plan, check again if some drop out, and commit the rest."""
        with self.timeline.step("arm") as note:
            interval, plans = self._plan_messages(plan, await self._choose_start(plan))
            start_at = interval.start_at.timestamp()
            commit_by = start_at - (start_at - self._clock.now()) / 4
            with suppress(TimeoutError):
                async with self._clock.timeout_at(commit_by):
                    await self._session.arm(plans)
            if unarmed := self._session.unarmed():
                for agent, problem in unarmed.items():
                    self._change_participant(agent, role="absent", problem=problem)
                await self._check_identifiability(plan)
            self._update(interval=interval)
            if await self._context.ledger.record_intent(self.report, self._learned_before):
                raise _End("aborted", "paused before the probe began")
            if self._abort_reason or self._clock.now() >= start_at:
                raise _End("failed", TOO_SLOW_TO_ARM)
            self._session.commit(self._taking_part())
            note.text = f"{len(self._taking_part())} of {len(plans)} agents committed"
            return interval

    async def _probe(self, interval: Interval) -> None:
        """Once committed, the agents step, sample and return to nominal on their own clocks."""
        with self.timeline.step("probe") as note:
            with suppress(TimeoutError):
                async with self._clock.timeout_at(interval.start_at.timestamp() - LAST_COMMIT_S):
                    await self._session.confirm_committed()
            await self._clock.sleep_until(interval.end_at.timestamp())
            note.text = f"{(interval.end_at - interval.start_at).total_seconds():.3g} s of slots"

    async def _collect(self) -> None:
        """Wait for results, but leave half of the remaining time for the estimate."""
        with self.timeline.step("collect") as note:
            with suppress(TimeoutError):
                async with self._clock.timeout_at((self._clock.now() + self._deadline) / 2):
                    await self._session.collect()
            self._screen()
            readings, dropped = len(self.report.readings), len(self.report.dropped)
            note.text = f"{readings} readings" + (f", {dropped} samples dropped" if dropped else "")

    async def _estimate(self) -> None:
        with self.timeline.step("estimate") as note:
            before = self._learned_before
            self.report, learned = await grade(
                self._context, self.report, before.calibration if before else None
            )
            if learned and self.report.measured_at:
                self._learned = Learned(self.report.measured_at, learned)
            note.text = f"{len(self.report.loads)} loads"

    async def _report(self) -> None:
        with self.timeline.step("report") as note:
            note.text = self.report.status
        self._update(finished_at=utc(self._clock.now()))
        self.report = await self._publisher.conclude(self.report, self._results_used, self._learned)

    async def _check_identifiability(self, plan: Plan | None) -> CheckReport:
        """Run the identifiability check on the devices that are taking part by now."""
        present = self._taking_part()
        if not present:
            problems = [f"{agent.id}: {agent.problem}" for agent in self._agents.values()]
            raise _End("skipped", f"no device can take part ({in_brief(problems)})")
        verdict = await self._context.numerics.check(
            participants.fitted_to_lead(self._campaign),
            participants.capabilities(self._campaign, self._agents, self._present),
            present=present,
            state=self.report.state,
            calibration=self._learned_before.calibration if self._learned_before else None,
            seed=int(self.report.dispatch_at.timestamp()),
            plan=plan,
        )
        self._update(check=Identifiability.of(verdict), plan=verdict.plan)
        if not verdict.runnable:
            raise _End("skipped", verdict.summary)
        return verdict

    async def _choose_start(self, plan: Plan) -> float:
        """Far enough ahead for stragglers, a second check and the commit."""
        probe_s = plan.slots * plan.slot_s
        now = self._clock.now()
        spare_s = self._deadline - now - probe_s
        notice_s = min(self._notice_s(), MOST_NOTICE_SHARE * spare_s)
        if notice_s < LEAST_NOTICE_S:
            raise _End("skipped", f"no time is left for {probe_s:g} s of slots; raise lead_s")
        start_at = now + notice_s
        if group := self._campaign.group:
            latest = now + MOST_WAIT_SHARE * spare_s
            start_at = await self._book_turn(group, start_at, latest, probe_s)
            await self._clock.sleep_until(start_at - notice_s)
        return round(start_at, 3)

    async def _book_turn(self, group: str, earliest: float, latest: float, probe_s: float) -> float:
        campaign, zero_at = self._campaign, self._clock.zero_at
        unsettled_s = participants.response_s(campaign.devices)
        gap_s = TURN_GAP_S + unsettled_s + 2 * participants.clock_tolerance_s(campaign)
        turn = Turn(group, earliest - zero_at, latest - zero_at, probe_s + gap_s)
        start_s = await self._context.ledger.book(turn)
        if start_s is None:
            raise _End("skipped", f"group {group} has no turn free in time; raise lead_s")
        return zero_at + start_s

    def _plan_messages(
        self, plan: Plan, start_at: float
    ) -> tuple[Interval, dict[str, messages.Plan]]:
        end_at = start_at + plan.slots * plan.slot_s
        devices = [d for d in self._campaign.devices if self._agents[d.id].role != "absent"]
        interval = Interval(
            start_at=utc(start_at),
            end_at=utc(end_at),
            response_s=participants.response_s(devices, plan.slot_s),
        )
        present = {device.id: self._present[device.id] for device in devices}
        cycle_id, epoch = self.report.cycle_id, self._context.ledger.epoch
        return interval, participants.plans(plan, interval, present, cycle_id=cycle_id, epoch=epoch)

    def _notice_s(self) -> float:
        stragglers_s = (ATTEMPTS + 1) * self._campaign.effective_reply_timeout_s
        return stragglers_s + NOTICE_S_PER_AGENT * len(self._present) + self._check_s / 2

    def _ending_for(self, error: Exception) -> _End:
        if self._abort_reason:
            return _End("aborted", self._abort_reason)
        if isinstance(error, _End):
            return error
        if self._time_limit and self._time_limit.expired():
            self._update(interrupted=True)
            step = self.timeline.current
            return _End("failed", f"the deadline came during the {step} step; raise lead_s")
        if isinstance(error, StoreError):
            return _End("skipped", f"the store cannot be used: {error}")
        if not isinstance(error, GridprobeError):
            self._context.log.exception("cycle_crashed", cycle=self.report.cycle_id)
            return _End("failed", f"the {self.timeline.current} step failed: {error!r}")
        return _End("failed", f"the {self.timeline.current} step failed: {error}")

    async def _end_early(self, end: _End) -> None:
        self._time_limit = None
        self._update(status=end.status, reason=end.reason)
        self._session.call_off(end.reason)
        if self.timeline.current in ("probe", "collect"):
            with suppress(TimeoutError):
                async with self._clock.timeout_at(self._deadline):
                    await self._session.confirm_stopped(end.reason)
            self._screen()
        elif self.timeline.current != "estimate":  # nobody was committed
            self._update(interval=None)

    def _screen(self) -> None:
        self._results_used = len(self._session.results)
        self.report = screen(self._campaign, self.report, self._session.results)
        self._agents = {agent.id: agent for agent in self.report.agents}

    def _taking_part(self) -> list[str]:
        return [agent.id for agent in self._agents.values() if agent.role != "absent"]

    def _change_participant(self, agent: str, **changes: str) -> None:
        self._agents[agent] = self._agents[agent].model_copy(update=changes)

    def _update(self, **changes: object) -> None:
        agents = tuple(self._agents.values())
        self.report = self.report.with_(agents=agents, timeline=self.timeline.steps, **changes)
