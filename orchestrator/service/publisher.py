"""Where a cycle's report goes: the store, the dispatcher's retained message, the log, watchers."""

from typing import Literal

from orchestrator.protocol import topics
from orchestrator.service.context import Context
from orchestrator.service.events import CycleEvent
from orchestrator.service.report import CycleReport
from orchestrator.service.store.database import StoreError
from orchestrator.service.store.ledger import DeposedError, Learned


class Publisher:
    def __init__(self, context: Context) -> None:
        self._context = context
        self.last_cycle: CycleReport | None = None
        """The newest cycle that this process saw end, however it ended."""
        self.last_estimate: CycleReport | None = None
        """The newest with a good estimate, from the store if need be."""

    async def conclude(
        self, report: CycleReport, results_used: int = 0, learned: Learned | None = None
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

    def announce(self, report: CycleReport, kind: Literal["cycle", "missed", "revised"]) -> None:
        previous = self.last_estimate
        if report.has_estimate and not (previous and previous.started_at > report.started_at):
            self.last_estimate = report
        elif previous and previous.cycle_id == report.cycle_id:  # late results have overturned it
            self.last_estimate = None
        if kind == "cycle" or (self.last_cycle and self.last_cycle.cycle_id == report.cycle_id):
            self.last_cycle = report
            self.retain()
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

    def retain(self) -> None:
        """Also called on each connection, since a restarted broker may have lost the message."""
        report = self.last_cycle or self.last_estimate
        if report and not self._may_be_superseded(report):
            payload = report.for_dispatcher(self._context.now())
            self._context.channel.link.send(topics.report(report.feeder), payload, retain=True)

    def _may_be_superseded(self, report: CycleReport) -> bool:
        """If this process has been frozen, another may have published the next cycle's."""
        context = self._context
        next_start = context.schedule.start(report.valid_until.timestamp())
        return context.ledger.shared and context.clock() >= next_start
