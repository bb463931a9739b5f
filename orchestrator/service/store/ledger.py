"""One feeder's part of the database, as its owner sees it."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import TypeVar

import sqlalchemy as sa

from orchestrator.campaign.model import Campaign
from orchestrator.protocol.messages import Result
from orchestrator.service.report import CycleReport
from orchestrator.service.store import documents, retention
from orchestrator.service.store.cycles import (
    StoredCycle,
    delete_loads,
    insert_report,
    read_cycle,
    update_report,
)
from orchestrator.service.store.database import Database, StoreError
from orchestrator.service.store.schema import calibrations, cycles, feeders, results, setups

T = TypeVar("T")


class DeposedError(StoreError):
    """Another service has taken the feeder over."""


@dataclass(frozen=True)
class Pause:
    since: datetime
    reason: str


@dataclass(frozen=True)
class Learned:
    at: datetime
    calibration: bytes


class Ledger:
    """Call `take_over` first. Each later write fails once another owner has done the same."""

    def __init__(self, database: Database, campaign: Campaign) -> None:
        self._database = database
        self._campaign = campaign
        self._feeder = campaign.name
        self._setup = documents.pack_campaign(campaign)
        self._digest = hashlib.sha256(self._setup).hexdigest()
        self._my_row = feeders.c.name == campaign.name
        self._my_cycles = cycles.c.feeder == campaign.name
        self.epoch = 0
        self.problem: str | None = None
        """Why the last write failed, if it did."""

    async def take_over(self, now: datetime) -> Pause | None:
        """Become the feeder's owner, and learn whether it is paused."""

        def work(connection: sa.Connection) -> tuple[int, Pause | None]:
            known = sa.select(setups.c.digest).where(setups.c.digest == self._digest)
            if connection.scalar(known) is None:
                connection.execute(
                    setups.insert(), {"digest": self._digest, "content": self._setup}
                )
            row = connection.execute(feeders.select().where(self._my_row).with_for_update()).first()
            # From the clock, so that agents also obey an owner whose database is new.
            epoch = max(round(now.timestamp() * 1000), row.epoch + 1 if row else 0)
            statement = feeders.update().where(self._my_row) if row else feeders.insert()
            connection.execute(
                statement, {"name": self._feeder, "epoch": epoch, "setup": self._digest}
            )
            return epoch, Pause(row.paused_at, row.pause_reason) if row and row.paused_at else None

        self.epoch, pause = await self._write(work, fenced=False)
        return pause

    async def set_pause(self, pause: Pause | None) -> None:
        values = {"paused_at": pause and pause.since, "pause_reason": pause and pause.reason}
        await self._write(lambda c: c.execute(feeders.update().where(self._my_row), values))

    async def claim(self, *reports: CycleReport) -> list[CycleReport]:
        """Record those reports whose dispatch nobody has claimed yet, and return them."""

        def work(connection: sa.Connection) -> list[CycleReport]:
            unclaimed = [r for r in reports if not self._is_claimed(connection, r.dispatch_at)]
            for report in unclaimed:
                insert_report(connection, report, self._digest)
            return unclaimed

        return await self._write(work)

    def lack_of_room(self) -> str | None:
        return self._database.lack_of_room()

    async def is_claimed(self, dispatch_at: datetime) -> bool:
        return await self._database.run(lambda c: self._is_claimed(c, dispatch_at))

    async def record_intent(self, report: CycleReport, learned: Learned | None) -> None:
        """Store all that a later estimate would need. No inverter may move before this is done."""

        def work(connection: sa.Connection) -> None:
            update_report(connection, report, calibration_at=learned and learned.at, results_used=0)

        await self._write(work)

    async def conclude(
        self, report: CycleReport, results_used: int, learned: Learned | None = None
    ) -> None:
        revisable = report.interval is not None and report.status not in ("aborted", "skipped")

        def work(connection: sa.Connection) -> None:
            update_report(connection, report, results_used=results_used if revisable else None)
            if learned:
                row = {"learned_at": learned.at, "content": learned.calibration}
                connection.execute(calibrations.insert(), row | {"feeder": self._feeder})

        await self._write(work)

    async def revise(self, report: CycleReport, results_used: int) -> None:
        def work(connection: sa.Connection) -> None:
            delete_loads(connection, report.cycle_id)
            update_report(connection, report, results_used=results_used)

        await self._write(work)

    async def add_results(self, sent: Mapping[tuple[str, str], Result]) -> set[str]:
        """Store the first result of each cycle and agent. Return which cycles are known."""

        def work(connection: sa.Connection) -> set[str]:
            named = cycles.c.cycle_id.in_({cycle_id for cycle_id, _ in sent})
            query = sa.select(cycles.c.cycle_id, cycles.c.id).where(named, self._my_cycles)
            row_ids = {row.cycle_id: row.id for row in connection.execute(query)}
            keys = sa.select(results.c.cycle, results.c.agent)
            held = set(connection.execute(keys.where(results.c.cycle.in_(row_ids.values()))))
            rows = [
                {"cycle": row_ids[cycle_id], "agent": agent, "content": documents.pack(result)}
                for (cycle_id, agent), result in sent.items()
                if cycle_id in row_ids and (row_ids[cycle_id], agent) not in held
            ]
            if rows:
                connection.execute(results.insert(), rows)
            return set(row_ids)

        return await self._write(work)

    async def latest_learned(self) -> Learned | None:
        query = (
            sa.select(calibrations.c.learned_at, calibrations.c.content)
            .where(calibrations.c.feeder == self._feeder)
            .order_by(calibrations.c.learned_at.desc())
            .limit(1)
        )
        row = await self._database.run(lambda c: c.execute(query).first())
        return Learned(*row) if row else None

    async def last_dispatch(self, before: datetime) -> datetime | None:
        """The one recorded last, which is not the latest if the clock has been set back."""
        row = sa.select(sa.func.max(cycles.c.id))
        row = row.where(self._my_cycles, cycles.c.dispatch_at < before)
        query = sa.select(cycles.c.dispatch_at).where(cycles.c.id == row.scalar_subquery())
        last: datetime | None = await self._database.run(lambda c: c.scalar(query))
        return last

    async def unfinished(self) -> Sequence[CycleReport]:
        return await self._reports(self._newest_first().where(cycles.c.status == "running"))

    async def latest_estimate(self) -> CycleReport | None:
        query = self._newest_first().where(cycles.c.measured_at.is_not(None))
        query = query.where(cycles.c.total_p_kw.is_not(None))
        return next(iter(await self._reports(query.limit(1))), None)

    async def with_late_results(self, now: datetime) -> StoredCycle | None:
        """The newest finished cycle that has more results by now than it was estimated from."""
        held = sa.select(sa.func.count()).where(results.c.cycle == cycles.c.id).scalar_subquery()
        query = self._newest_first().with_only_columns(cycles.c.cycle_id).limit(1)
        query = query.where(
            cycles.c.dispatch_at >= retention.details_horizon(self._campaign, now),
            cycles.c.status != "running",
            cycles.c.results_used < held,
        )

        def work(connection: sa.Connection) -> StoredCycle | None:
            cycle_id = connection.scalar(query)
            return read_cycle(connection, cycle_id) if cycle_id else None

        return await self._database.run(work)

    async def prune(self, now: datetime) -> int:
        return await self._write(lambda c: retention.prune(c, self._campaign, now))

    def _is_claimed(self, connection: sa.Connection, dispatch_at: datetime) -> bool:
        query = sa.select(cycles.c.id).where(self._my_cycles, cycles.c.dispatch_at == dispatch_at)
        return connection.scalar(query) is not None

    def _newest_first(self) -> sa.Select[bytes]:
        query = sa.select(cycles.c.report).where(self._my_cycles)
        return query.order_by(cycles.c.dispatch_at.desc())

    async def _reports(self, query: sa.Select[bytes]) -> Sequence[CycleReport]:
        return await self._database.run(
            lambda c: [documents.unpack(CycleReport, content) for content in c.scalars(query)]
        )

    async def _write(self, work: Callable[[sa.Connection], T], *, fenced: bool = True) -> T:
        def guarded(connection: sa.Connection) -> T:
            # The row stays locked until the commit, so a takeover cannot slip in between.
            owner = sa.select(feeders.c.epoch).where(self._my_row).with_for_update()
            if fenced and connection.scalar(owner) != self.epoch:
                raise DeposedError("another service has taken this feeder over")
            return work(connection)

        try:
            outcome = await self._database.run(guarded, write=True)
        except StoreError as error:
            self.problem = str(error)
            raise
        self.problem = None
        return outcome
