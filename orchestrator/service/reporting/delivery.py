"""Delivery of a feeder's newest report to the dispatcher: confirmed, or else explained."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from datetime import datetime

from pydantic import AwareDatetime, BaseModel, Field, ValidationError

from orchestrator.protocol import report_parts, topics
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.echo import Echo, Fate
from orchestrator.protocol.link import Delivery, Link
from orchestrator.protocol.survey import BrokerLimits, CheckDeniedError, Survey, SurveyError
from orchestrator.service.cycle.context import Context
from orchestrator.service.report import CycleReport
from orchestrator.service.reporting.notices import Cause, Level, Notice

LEAST_ECHO_TIMEOUT_S = 1.0
LONGEST_REPEAT_S = 30.0
TRUST_LIMITS_S = 3600.0
LAST_ATTEMPT_S = 10.0
HURRIED_LAST_ATTEMPT_S = 2.0


class _Receipt(BaseModel):
    cycle_id: str
    revision: int = 0


class _Published(_Receipt):
    """What a message on the report's topic says of itself."""

    started_at: AwareDatetime
    valid_until: AwareDatetime
    parts: int | None = Field(default=None, ge=0, le=report_parts.MOST_PARTS)
    digest: str | None = None


class _Part(BaseModel):
    digest: str


class ReportDelivery:
    """The publisher of one feeder's report topic, which checks that each report arrives.

    It has a connection of its own, since a broker may hang up on a report. It also subscribes to
    the report. That confirms each one, keeps it from replacing a newer one, and shows when the
    broker has lost it.
    """

    def __init__(self, context: Context, link: Link) -> None:
        self._context = context
        self._feeder = context.campaign.name
        self._topic = topics.report(self._feeder)
        self._echo = Echo(
            link, max(LEAST_ECHO_TIMEOUT_S, context.campaign.effective_reply_timeout_s)
        )
        self._survey = Survey(self._echo, topics.broker_check(self._feeder))
        self._repeat_s = min(LONGEST_REPEAT_S, context.schedule.lead_s / 8)
        self._report: CycleReport | None = None
        self._ran_here = False
        self._published: _Published | None = None
        self._part_digests: dict[str, str | None] = {}  # by topic, as last heard
        self._receipt: _Receipt | None = None
        self._known_connection = 0
        self._limits = BrokerLimits()
        self._surveyed_s = 0.0
        self._retained = False
        self._look_again = False
        self._sent_unconfirmed: CycleReport | None = None
        self._failure: Notice | None = None
        self._wake = asyncio.Event()
        self._tried = asyncio.Event()
        self._attempt: asyncio.Timeout | None = None
        self.covered_until: datetime | None = None
        """Until when the last report that was delivered serves."""

    @property
    def connected(self) -> bool:
        return self._echo.link.connected

    def offer(self, report: CycleReport, *, ran_here: bool) -> None:
        """Replace the report to deliver. It `ran_here` if this process saw its cycle end."""
        self._report, self._ran_here = report, ran_here
        self._look_again = False
        self._tried.clear()
        self._wake.set()
        if self._attempt and not self._attempt.expired():
            self._attempt.reschedule(0)

    def notices(self) -> list[Notice]:
        notices = [self._failure] if self._failure else []
        if self._published and (parts := self._published.parts) is not None:
            form = f"in {parts} parts" if parts else "only as a link"
            advice = f"it goes {form}, behind a summary. Raise the size limit"
            notices.append(self._notice("warning", Cause.REPORT_IN_PARTS, advice))
        if self._attempt is None and not self._has_its_parts():
            detail = "one of its parts has been overwritten. It is being sent again"
            notices.append(self._notice("warning", Cause.REPORT_NOT_RETAINED, detail))
        return notices

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Leaving waits a little for the last report to be tried."""
        link, echo = self._echo.link, self._echo
        with ExitStack() as listeners:
            listeners.enter_context(link.listening(self._topic, self._hear, self._on_connect))
            listeners.enter_context(link.listening(topics.broker_check(self._feeder), echo.hear))
            parts = topics.all_report_parts(self._feeder)
            listeners.enter_context(link.listening(parts, self._hear_part))
            if self._context.campaign.report_receipts:
                receipts = topics.report_receipt(self._feeder)
                listeners.enter_context(link.listening(receipts, self._hear_receipt))
            async with link:
                task, most_s = asyncio.create_task(self._run()), HURRIED_LAST_ATTEMPT_S
                try:
                    yield
                    most_s = LAST_ATTEMPT_S
                finally:
                    try:
                        await self._await_last_attempt(most_s)
                    finally:
                        task.cancel()

    async def _await_last_attempt(self, most_s: float) -> None:
        if self._report and self._context.channel.link.connected:
            with suppress(TimeoutError):
                async with asyncio.timeout(most_s):
                    await self._tried.wait()

    async def _run(self) -> None:
        while True:
            self._wake.clear()
            report = self._report
            with suppress(TimeoutError):  # a newer report cuts it short
                async with asyncio.timeout(None) as self._attempt:
                    await self._try_once()
            self._attempt = None
            if self._report is not report:
                continue
            self._tried.set()
            if self.connected and self._known_connection != self._echo.connections:
                continue
            await self._rest()

    async def _rest(self) -> None:
        """A broker may lose a report and say nothing, so ask once more before its dispatch."""
        report = self._report
        last_look_at = report.dispatch_at.timestamp() - self._repeat_s if report else 0.0
        last_look_in_s = last_look_at - self._context.clock()
        rest_s = last_look_in_s if last_look_in_s > self._repeat_s else None
        try:
            async with asyncio.timeout(self._repeat_s if self._failure else rest_s):
                await self._wake.wait()
        except TimeoutError:
            self._look_again = not self._failure

    async def _try_once(self) -> None:
        try:
            if not await self._echo.connected():
                raise SurveyError("its connection to the broker is down")
            if self._known_connection != self._echo.connections:
                await self._read_retained()
            elif self._look_again:
                self._look_again = self._retained = False
                self._retained = await self._echo.retained(self._topic) is not None
            if report := self._report:
                self._note(await self._deliver(report))
        except SurveyError as error:
            if self._report:
                self._note(self._notice("error", Cause.REPORT_UNDELIVERED, str(error)))
        except Exception as error:
            self._context.log.exception("delivery_crashed")
            self._note(self._notice("error", Cause.REPORT_UNDELIVERED, repr(error)))

    async def _read_retained(self) -> None:
        """A broker that was away may have lost the report, and may have other rules."""
        connection, self._echo.has_heard = self._echo.connections, False
        self._published, self._sent_unconfirmed, self._limits = None, None, BrokerLimits()
        surely_newest = self._ran_here and not self._context.ledger.shared
        self._retained = not surely_newest and await self._echo.retained(self._topic) is not None
        self._known_connection = connection

    async def _deliver(self, report: CycleReport) -> Notice | None:
        """What is left wrong afterwards, if anything."""
        is_whole = self._is_published(report) and self._has_its_parts()
        if is_whole and self._retained and self._has_receipt():
            self._cover()
            return None
        if self._sent_unconfirmed is report and not await self._may_read():
            return self._failure
        if self._is_overtaken(report):
            return None  # if the next one is not out in time, it is overdue
        whole = report.for_dispatcher(self._context.now())
        if monotonic() > self._surveyed_s + TRUST_LIMITS_S:
            self._limits = BrokerLimits()
        fate = await self._send(whole)
        if fate == "hung up" or (fate == "silent" and await self._may_read()):
            fate = await self._survey_and_send(whole, fate)
        if fate == "echoed":
            return await self._confirm(report, len(whole))
        if fate == "silent" and not self._echo.has_heard:
            self._sent_unconfirmed, self.covered_until = report, report.valid_until
            advice = f"it was sent. Let the service read and write {self._topic}/# at the broker"
            return self._notice("warning", Cause.REPORT_UNCONFIRMED, advice)
        what = "hangs up on" if fate == "hung up" else "does not pass on"
        most = f", and carries about {self._limits.max_bytes}" if self._limits.max_bytes else ""
        self._limits = BrokerLimits()
        detail = f"the broker {what} its {len(whole)} bytes{most}. Run `gridprobe doctor`"
        return self._notice("error", Cause.REPORT_UNDELIVERED, detail)

    async def _survey_and_send(self, whole: bytes, first_fate: Fate) -> Fate:
        try:
            reads_back = await self._survey.reads_back()
            if not (reads_back or first_fate == "hung up"):
                return first_fate
            self._limits = await self._survey.limits(len(whole), reads_back=reads_back)
            self._surveyed_s = monotonic()
            fate = await self._send(whole)
        except CheckDeniedError:
            self._discount_hang_ups()
            raise
        if fate == "hung up":
            await self._echo.connected()
        self._discount_hang_ups()
        return fate

    def _discount_hang_ups(self) -> None:
        """A reconnection that our own trial has caused is no reason to start again."""
        self._known_connection = self._echo.connections

    async def _may_read(self) -> bool:
        refused = topics.broker_check(self._feeder) in self._echo.link.refused_patterns
        if not (self._echo.has_heard or refused):
            try:
                await self._survey.reads_back()
            except CheckDeniedError:
                self._discount_hang_ups()
        return self._echo.has_heard

    async def _send(self, whole: bytes) -> Fate:
        """The parts go first, so that a summary never names any that are not there."""
        retain, max_bytes = self._limits.accepts_retained, self._limits.max_bytes
        message, parts = whole, tuple[bytes, ...]()
        if max_bytes and len(whole) > max_bytes:
            # An ACL that lets nothing be read back is one that predates the parts' topics.
            pieces = report_parts.split(whole, max_bytes, link_only=not self._echo.has_heard)
            message, parts = pieces.summary, pieces.parts
        stale_parts = (self._published and self._published.parts) or 0
        if not await self._echo.connected():
            return "hung up"
        for number, part in enumerate(parts, start=1):
            topic = topics.report_part(self._feeder, number)
            if (fate := await self._echo.send(topic, part, retain=retain)) != "echoed":
                return fate
        fate = await self._echo.send(self._topic, message, retain=retain)
        if retain and fate == "echoed":
            for number in range(len(parts) + 1, stale_parts + 1):
                self._echo.link.send(topics.report_part(self._feeder, number), b"", retain=True)
        return fate

    async def _confirm(self, report: CycleReport, size_bytes: int) -> Notice | None:
        """Subscribers have it. So would a later one, if it is retained."""
        self._retained = (
            self._limits.accepts_retained and await self._echo.retained(self._topic) is not None
        )
        if not self._has_receipt():
            await asyncio.sleep(self._echo.timeout_s)
        if not self._has_receipt():
            detail = f"no receipt has come on {topics.report_receipt(self._feeder)}"
            return self._notice("error", Cause.REPORT_UNDELIVERED, detail)
        self._cover()
        self._context.log.debug("report_delivered", cycle=report.cycle_id, bytes=size_bytes)
        if self._retained or self._known_connection != self._echo.connections:
            return None  # after a reconnection it is delivered again
        advice = f"it is repeated every {self._repeat_s:.3g} s, for a dispatcher that connects late"
        return self._notice("warning", Cause.REPORT_NOT_RETAINED, advice)

    def _cover(self) -> None:
        if self._published:
            self.covered_until = self._published.valid_until

    def _is_published(self, report: CycleReport) -> bool:
        return self._lead_of_published(report) in (0, 1)

    def _has_its_parts(self) -> bool:
        """False once a part of the published report is known to have been replaced."""
        published = self._published
        return published is None or all(
            self._part_digests.get(topics.report_part(self._feeder, number), published.digest)
            == published.digest
            for number in range(1, (published.parts or 0) + 1)
        )

    def _lead_of_published(self, report: CycleReport) -> int | None:
        """1, 0 or -1 as the broker's report is newer than this one, the same, or older."""
        published = self._published
        if published is None:
            return None
        if published.cycle_id == report.cycle_id:
            return (published.revision > report.revision) - (published.revision < report.revision)
        # One from the future was made by a clock that has since been put right.
        return 1 if report.started_at < published.started_at <= self._context.now() else -1

    def _is_overtaken(self, report: CycleReport) -> bool:
        """Whether the dispatcher has a newer report, or may have one that we cannot know of.

        That is one from another service while this one was frozen, or one that was never stored.
        """
        context = self._context
        if self._lead_of_published(report) == 1:
            return True
        next_start = context.schedule.start(report.valid_until.timestamp())
        return (context.ledger.shared or not self._ran_here) and context.clock() >= next_start

    def _has_receipt(self) -> bool:
        if not self._context.campaign.report_receipts:
            return True
        got, out = self._receipt, self._published
        return bool(got and out and (got.cycle_id, got.revision) == (out.cycle_id, out.revision))

    def _hear(self, delivery: Delivery) -> None:
        self._echo.hear(delivery)
        try:
            self._published = _Published.model_validate_json(delivery.payload)
        except ValidationError:  # it was cleared, or is not ours
            self._published = None
        if self._published and self.covered_until:  # the dispatcher now holds this one
            self.covered_until = min(self.covered_until, self._published.valid_until)
        if self._report and not self._is_published(self._report):
            self._retained = False  # even if a late copy of ours should come next
            # Not at once, lest two services that each believe theirs newer flood the broker.
            asyncio.get_running_loop().call_later(self._echo.timeout_s, self._wake.set)

    def _hear_part(self, delivery: Delivery) -> None:
        self._echo.hear(delivery)
        try:
            digest = _Part.model_validate_json(delivery.payload).digest
        except ValidationError:  # it was cleared, or is not ours
            digest = None
        self._part_digests[delivery.topic] = digest
        if self._published and digest != self._published.digest:
            # Not at once: new parts go ahead of their summary.
            asyncio.get_running_loop().call_later(self._echo.timeout_s, self._wake_if_broken)

    def _wake_if_broken(self) -> None:
        if not self._has_its_parts():
            self._wake.set()

    def _hear_receipt(self, delivery: Delivery) -> None:
        with suppress(ValidationError):
            had_it, self._receipt = (
                self._has_receipt(),
                _Receipt.model_validate_json(delivery.payload),
            )
            if self._attempt is None and self._has_receipt() and not had_it:
                self._wake.set()

    def _on_connect(self) -> None:
        self._echo.on_connect()
        if self._attempt is None:
            self._wake.set()

    def _note(self, failure: Notice | None) -> None:
        if failure and failure.cause != (self._failure and self._failure.cause):
            log = self._context.log
            (log.error if failure.level == "error" else log.warning)(
                "report_trouble", cycle=failure.cycle_id, cause=failure.message
            )
        self._failure = failure

    def _notice(self, level: Level, cause: Cause, detail: str) -> Notice:
        return Notice.of(level, cause, detail, self._report.cycle_id if self._report else None)
