"""One feeder's cycles, one after another, and the operator's controls over them."""

import asyncio
import time
from contextlib import suppress

from orchestrator.campaign.model import Campaign
from orchestrator.errors import GridprobeError
from orchestrator.logs import get_logger
from orchestrator.protocol import topics
from orchestrator.protocol.clock import WallClock, monotonic
from orchestrator.protocol.link import Link
from orchestrator.service.agents.channel import Channel
from orchestrator.service.agents.result_intake import ResultIntake
from orchestrator.service.agents.roster import PollPacer, Roster
from orchestrator.service.cycle.context import Context
from orchestrator.service.cycle.cycle import Cycle
from orchestrator.service.numerics import Numerics
from orchestrator.service.report import CycleReport, Trigger, utc
from orchestrator.service.reporting.delivery import ReportDelivery
from orchestrator.service.reporting.events import Action, AgentEvent, EventHub
from orchestrator.service.reporting.publisher import Publisher
from orchestrator.service.runner import recovery
from orchestrator.service.runner.feeder_state import StateSource
from orchestrator.service.runner.maintenance import Maintenance
from orchestrator.service.runner.pause import PauseState
from orchestrator.service.runner.schedule import Schedule, call_at_each_start
from orchestrator.service.store.database import Database, StoreError
from orchestrator.service.store.ledger import DeposedError, Ledger, Pause

FIRST_HEAD_START_S = 20 * 60.0  # the most that `now` may bring a scheduled cycle forward
STORE_RETRY_S = 1.0


class ControlError(GridprobeError):
    """A control does not apply in the feeder's present state."""


class FeederRunner:
    """The loop that runs one feeder's cycles, with the operator's controls.

    It shares only the database and the workers with other feeders, and no connection.
    """

    def __init__(
        self,
        campaign: Campaign,
        *,
        link: Link,
        database: Database,
        numerics: Numerics,
        events: EventHub,
        pacer: PollPacer,
        clock: WallClock = time.time,
    ) -> None:
        log = get_logger(feeder=campaign.name)
        agents = [device.id for device in campaign.devices]
        channel = Channel(campaign.name, agents, link.separate(), log)
        self.context = Context(
            campaign=campaign,
            schedule=Schedule(campaign.period_s, campaign.effective_lead_s),
            channel=channel,
            roster=Roster(
                channel, agents, campaign.effective_reply_timeout_s, pacer, self._on_presence
            ),
            state=StateSource(campaign, channel, clock),
            ledger=Ledger(database, campaign, clock),
            numerics=numerics,
            events=events,
            clock=clock,
            log=log,
        )
        self.delivery = ReportDelivery(self.context, link.separate())
        self.publisher = Publisher(self.context, self.delivery)
        self._maintenance = Maintenance(self.context, self.publisher)
        self._intake = ResultIntake(self.context, self._maintenance.revise_soon)
        self._alarm = asyncio.Event()
        self._pause_state = PauseState(self.context.ledger)
        self._retiring = False
        self._head_start_s: float | None = None  # set while a probe is requested
        self._last_due: float | None = None
        self.cycle: Cycle | None = None
        self.refused_change: str | None = None
        """Why the campaign's files, as they are now, are not in force."""
        self.stopped_by: str | None = None
        """The error that ended the feeder's last runner, until one has started again."""
        self.began_at = clock()
        self.active_s = monotonic()
        """When a cycle last ended or the runner began, on the monotonic clock."""

    @property
    def paused(self) -> Pause | None:
        return self._pause_state.pause

    def inherit_from(self, earlier: "FeederRunner") -> None:
        """Carry over what the feeder's last runner in this process held only in memory."""
        self._pause_state.inherit_from(earlier._pause_state)
        self.context.state.inherit_from(earlier.context.state)
        self.publisher.inherit_from(earlier.publisher)
        self.delivery.covered_until = earlier.delivery.covered_until
        self.stopped_by, self.began_at = earlier.stopped_by, earlier.began_at
        self.active_s = earlier.active_s

    def retire(self) -> None:
        """Have `run` return as soon as no cycle is running or requested."""
        self._retiring = True
        self._alarm.set()

    def is_idle_for(self, seconds: float) -> bool:
        now = self.context.clock()
        between_cycles = self._maintenance.idle and self._head_start_s is None
        return between_cycles and self.context.schedule.next_start(now) > now + seconds

    async def run(
        self, *, now: bool = False, cycles: int | None = None, lease_holder: str | None = None
    ) -> None:
        """Run until cancelled, retired or deposed, or until `cycles` have ended.

        `now` brings the first one forward. `lease_holder` is our name on a shared database.
        """
        context, channel = self.context, self.context.channel
        await context.ledger.take_over(lease_holder)
        await self._pause_state.sync()
        context.roster.epoch = context.ledger.epoch
        await self.publisher.restore()
        self.stopped_by = None
        context.log.info("feeder_started", epoch=context.ledger.epoch, paused=bool(self.paused))
        with (
            channel.open(self._maintenance.on_connect),
            channel.handling(self._intake.hear),
            channel.handling(self._maintenance.hear),
            channel.link.listening(topics.state(channel.feeder), context.state.receive),
        ):
            async with channel.link, self.delivery.running(), asyncio.TaskGroup() as tasks:
                helpers = [
                    tasks.create_task(
                        call_at_each_start(context.schedule, context.clock, self._alarm.set)
                    ),
                    tasks.create_task(self._intake.run()),
                    tasks.create_task(self._maintenance.run()),
                ]
                await self._run_cycles(now=now, cycles=cycles)
                if not self._retiring:
                    await self._maintenance.revise()
                for helper in helpers:
                    helper.cancel()

    async def pause(self, *, by: str, reason: str = "") -> None:
        """Abort any running cycle, and skip all until `resume`, across restarts.

        If the store fails, the pause holds in this process, and `StoreError` is raised.
        """
        self._log_control("pause", by, reason)
        self._pause_state.impose(Pause(self.context.now(), reason))
        self._halt(_with_reason(f"paused by {by}", reason))
        await self._pause_state.sync()

    async def resume(self, *, by: str, reason: str = "") -> None:
        self._log_control("resume", by, reason)
        await self._pause_state.lift()

    async def follow_stored_pause(self) -> None:
        """Obey a pause or a resumption that another service was given."""
        with suppress(StoreError):  # the next renewal of the lease leads here again
            await self._pause_state.sync()
        if self.paused:
            self._halt(_with_reason("paused", self.paused.reason))

    def probe_now(self, *, by: str, reason: str = "") -> None:
        """Start a cycle: the next scheduled one if that is close, and otherwise an extra one."""
        self._log_control("probe", by, reason)
        if self.cycle or self._head_start_s is not None:
            raise ControlError("A cycle is already running.")
        if reason_not_to_probe := self.reason_not_to_probe(self.context.clock()):
            raise ControlError(f"No probe may start: {reason_not_to_probe}.")
        self._head_start_s = 2 * self.context.schedule.lead_s
        self._alarm.set()

    def abort(self, *, by: str, reason: str = "") -> None:
        self._log_control("abort", by, reason)
        if not (self.cycle and self.cycle.abort(_with_reason(f"aborted by {by}", reason))):
            raise ControlError("No cycle is running.")

    def reason_not_to_probe(self, start: float) -> str | None:
        """Why a cycle that starts at `start` may not run."""
        if self.paused:
            return _with_reason("paused", self.paused.reason)
        begin, end = utc(start), utc(start + self.context.schedule.lead_s)
        for window in self.context.campaign.blackouts:
            if window.overlaps(begin, end):
                hours = f"{window.start:%H:%M} to {window.end:%H:%M} {window.time_zone}"
                return _with_reason(f"blackout from {hours}", window.reason)
        return None

    async def _run_cycles(self, *, now: bool, cycles: int | None) -> None:
        await self._maintenance.get_ready(wait_for_agents=now and not self.paused)
        if now:  # a cycle that is bound to be skipped must not use up a coming dispatch
            can_run = self.context.roster.online and not self.reason_not_to_probe(
                self.context.clock()
            )
            self._head_start_s = FIRST_HEAD_START_S if can_run else 0.0
        self._alarm.set()
        ended = 0
        while cycles is None or ended < cycles:
            await self._alarm.wait()
            self._alarm.clear()
            if self._retiring and self._head_start_s is None:
                return
            with self._maintenance.suspended():
                if await self._run_what_is_due():
                    ended += 1
                    self.active_s = monotonic()
            if self._retiring:
                self._alarm.set()

    async def _run_what_is_due(self) -> bool:
        """False if nothing was due, or its dispatch was already claimed."""
        chosen = await self._choose_dispatch()
        if chosen is None:
            await self._maintenance.try_to_recover_history()
            return False
        report = recovery.new_report(self.context, *chosen)
        try:
            if not await self._claim(report):
                return False
        except DeposedError:
            raise
        except StoreError as error:
            self.context.log.error("store_failed", cycle=report.cycle_id, cause=str(error))
            self.publisher.announce(self._skipped(report, f"the store failed: {error}"), "cycle")
            return True
        finally:
            if report.trigger == "request":
                self._head_start_s = None
        if reason := self._reason_to_skip(report):
            await self.publisher.conclude(self._skipped(report, reason))
            return True
        self.cycle = Cycle(self.context, self.publisher, report)
        try:
            await self.cycle.run()
        finally:
            self.cycle = None
            await self._intake.flush()
        return True

    async def _claim(self, report: CycleReport) -> bool:
        """Outwait a database's restart, for as long as a scheduled cycle can still start."""
        context, dispatch = self.context, report.dispatch_at.timestamp()
        while True:
            try:
                # First, as a gap in the record is only found from its newest entry.
                await self._maintenance.recover_history(before=dispatch)
                return bool(await context.ledger.claim(report))
            except StoreError as error:
                in_time = context.schedule.due(context.clock() + STORE_RETRY_S) == dispatch
                if isinstance(error, DeposedError) or not in_time:
                    raise
            await asyncio.sleep(STORE_RETRY_S)

    def _halt(self, reason: str) -> None:
        self._head_start_s = None
        if self.cycle:
            self.cycle.abort(reason)

    async def _choose_dispatch(self) -> tuple[float, Trigger] | None:
        schedule, now = self.context.schedule, self.context.clock()
        if self._head_start_s is None:
            due = schedule.due(now)
            if due is None or due == self._last_due:
                return None
            self._last_due = due
            return due, "schedule"
        dispatch = schedule.first_with_room(now)
        with suppress(StoreError):  # the claim will meet it again, and report it
            while schedule.start(dispatch) <= now + (self._head_start_s or 0.0):
                if not await self.context.ledger.is_claimed(utc(dispatch)):
                    return dispatch, "request"
                dispatch = schedule.after(dispatch)
        return round(now + schedule.lead_s, 3), "request"

    def _reason_to_skip(self, claimed: CycleReport) -> str | None:
        now = self.context.clock()
        if now >= self.context.schedule.deadline(claimed.dispatch_at.timestamp()):
            return "missed: the store was slow, or the clock jumped, as the cycle was due"
        return self.reason_not_to_probe(now) or self.context.ledger.lack_of_room()

    def _skipped(self, report: CycleReport, reason: str) -> CycleReport:
        return report.with_(status="skipped", reason=reason, finished_at=self.context.now())

    def _on_presence(self, agent: str, online: bool) -> None:
        context = self.context
        if online:
            context.log.info("agent_online", agent=agent)
        else:
            context.log.warning("agent_offline", agent=agent)
        context.events.emit(
            AgentEvent(feeder=context.campaign.name, at=context.now(), agent=agent, online=online)
        )

    def _log_control(self, action: Action, by: str, reason: str) -> None:
        context = self.context
        context.events.control(context.campaign.name, context.now(), action, by, reason)


def _with_reason(what: str, reason: str) -> str:
    return f"{what}: {reason}" if reason else what
