"""Where a cycle's report goes: the store, the dispatcher's retained message, the log, watchers."""

import asyncio
from typing import Literal

from orchestrator.service.cycle.context import Context
from orchestrator.service.cycle.guidance import with_guidance
from orchestrator.service.report import CycleReport
from orchestrator.service.reporting.delivery import ReportDelivery
from orchestrator.service.reporting.events import CycleEvent
from orchestrator.service.store.database import StoreError
from orchestrator.service.store.ledger import DeposedError, Learned

Kind = Literal["cycle", "missed", "revised"]


class Publisher:
    """The outlet for one feeder's finished cycles, which also remembers the newest."""

    def __init__(self, context: Context, delivery: ReportDelivery) -> None:
        self._context = context
        self._delivery = delivery
        self._ran_here: str | None = None
        self.last_cycle: CycleReport | None = None
        """The newest cycle that has ended, however it did, from the store if need be."""
        self.last_estimate: CycleReport | None = None
        """The newest with a good estimate, from the store if need be."""

    def inherit_from(self, earlier: "Publisher") -> None:
        self.last_cycle, self._ran_here = earlier.last_cycle, earlier._ran_here

    async def restore(self) -> None:
        """Take up where the last owner left off. A cycle that it left running is announced soon."""
        ledger = self._context.ledger
        if self.last_cycle is None and (stored := await ledger.latest_cycle()):
            self.last_cycle = None if stored.status == "running" else stored
        self.last_estimate = await ledger.latest_estimate()
        self._offer()

    async def conclude(
        self, report: CycleReport, results_used: int = 0, learned: Learned | None = None
    ) -> CycleReport:
        """Add the outlook and envelopes, then store and announce the report, even if cancelled."""
        task = asyncio.current_task()
        try:
            if not (task and task.cancelling()):
                report = await with_guidance(self._context, report, self.last_estimate, learned)
        finally:
            await self._record(report, results_used, learned)
        return report

    async def _record(
        self, report: CycleReport, results_used: int, learned: Learned | None
    ) -> None:
        """The dispatcher gets its report even when the store cannot take it."""
        try:
            await self._context.ledger.conclude(report, results_used, learned)
        except DeposedError:
            raise
        except StoreError as error:
            self._context.log.error("store_failed", cycle=report.cycle_id, cause=str(error))
            report = report.with_(notes=(*report.notes, f"not stored: {error}"))
        self.announce(report, "cycle")

    def announce(self, report: CycleReport, kind: Kind) -> None:
        previous = self.last_estimate
        if report.has_estimate and not (previous and previous.started_at > report.started_at):
            self.last_estimate = report
        elif previous and previous.cycle_id == report.cycle_id:  # late results have overturned it
            self.last_estimate = None
        if kind == "cycle":
            self._ran_here = report.cycle_id
        if self._is_newest(report, kind):
            self.last_cycle = report
            self._offer()
        log = self._context.log
        total = report.estimate.total if report.estimate and report.has_estimate else None
        (log.info if report.status == "complete" else log.warning)(
            "cycle_ended" if kind == "cycle" else f"cycle_{kind}",
            cycle=report.cycle_id,
            dispatch_at=report.dispatch_at.isoformat(),
            status=report.status,
            reason=report.reason,
            loads=len(report.loads),
            total_p_kw=total and round(total.p_kw, 1),
        )
        now = self._context.now()
        self._context.events.emit(
            CycleEvent(feeder=report.feeder, at=now, kind=kind, report=report)
        )

    def _offer(self) -> None:
        if report := self.last_cycle:
            self._delivery.offer(report, ran_here=report.cycle_id == self._ran_here)

    def _is_newest(self, report: CycleReport, kind: Kind) -> bool:
        last = self.last_cycle
        if kind == "cycle" or (last and last.cycle_id == report.cycle_id):
            return True
        return kind == "missed" and not (last and last.started_at > report.started_at)
