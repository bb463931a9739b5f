"""One feeder's part of the database, as its owner sees it."""

import asyncio
import hashlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from orchestrator.campaign.model import Campaign
from orchestrator.logs import get_logger
from orchestrator.protocol.clock import WallClock
from orchestrator.protocol.messages import Result
from orchestrator.service.report import CycleReport, utc
from orchestrator.service.store import calibrations, damage, documents, retention, turns
from orchestrator.service.store.calibrations import Learned as Learned
from orchestrator.service.store.clock import database_time
from orchestrator.service.store.cycles import (
    StoredCycle,
    delete_loads,
    insert_report,
    read_cycle,
    report_in,
    update_report,
)
from orchestrator.service.store.damage import Damage, DamagedRecordError
from orchestrator.service.store.database import Database, StoreError, insert_if_absent
from orchestrator.service.store.queries import WITH_ESTIMATE
from orchestrator.service.store.schema import cycles, feeders, leases, results, setups

DAMAGE_NOTICE_PERIOD = timedelta(days=1)

T = TypeVar("T")


class DeposedError(StoreError):
    """Another service has taken the feeder over."""


@dataclass(frozen=True)
class Pause:
    """An operator's order to stop probing a feeder."""

    since: datetime
    reason: str


def write_pause(connection: sa.Connection, feeder: str, pause: Pause | None) -> bool:
    """Any service may, whoever owns the feeder. False if the store does not know the feeder."""
    values = {"paused_at": pause and pause.since, "pause_reason": pause and pause.reason}
    return bool(connection.execute(feeders.update().filter_by(name=feeder), values).rowcount)


class Ledger:
    """The reads and writes of one feeder's records, fenced by its owner's epoch.

    Call `take_over` first. Each later write fails once another owner has done the same.
    """

    def __init__(
        self, database: Database, campaign: Campaign, clock: WallClock = time.time
    ) -> None:
        self._database = database
        self._clock = clock
        self._campaign = campaign
        self._feeder = campaign.name
        self._setup = documents.pack_campaign(campaign)
        self._digest = hashlib.sha256(self._setup).hexdigest()
        self._my_row = feeders.c.name == campaign.name
        self._my_cycles = cycles.c.feeder == campaign.name
        self.shared = database.shared
        self.epoch = 0
        self.problem: str | None = None
        """Why the last write failed, if it did."""
        self.set_aside: list[tuple[datetime, Damage]] = []
        """The damaged records that were found lately, and when."""

    async def take_over(self, lease_holder: str | None = None) -> None:
        """Become the feeder's owner. On a shared database, `lease_holder` must hold its lease."""

        def work(connection: sa.Connection) -> int:
            insert_if_absent(connection, setups, digest=self._digest, content=self._setup)
            insert_if_absent(connection, feeders, name=self._feeder, epoch=0, setup=self._digest)
            last = connection.execute(self._locked_epoch()).scalar_one()
            holder = sa.select(leases.c.service).where(leases.c.feeder == self._feeder)
            if connection.scalar(holder) != lease_holder:
                raise DeposedError("another service has the lease on this feeder")
            # From the clock, so that agents also obey an owner whose database is new.
            epoch: int = max(round(database_time(connection).timestamp() * 1000), last + 1)
            values = {"epoch": epoch, "setup": self._digest}
            connection.execute(feeders.update().where(self._my_row), values)
            return epoch

        self.epoch = await self._write(work, fenced=False)
        since = utc(self._clock()) - DAMAGE_NOTICE_PERIOD
        self.set_aside, damaged = await self._database.run(
            lambda c: (damage.found_since(c, self._feeder, since), self._damage_to_setup(c))
        )
        await self._set_aside(damaged)

    async def pause(self) -> Pause | None:
        return await self._database.run(self._read_pause)

    async def set_pause(self, pause: Pause | None) -> bool:
        return await self._write(lambda c: write_pause(c, self._feeder, pause), fenced=False)

    async def book(self, turn: turns.Turn) -> float | None:
        monotonic = asyncio.get_running_loop().time
        return await self._write(lambda c: turns.book(c, turn, monotonic))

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

    async def record_intent(self, report: CycleReport, learned: Learned | None) -> Pause | None:
        """Store all that a later estimate would need. No inverter may move before this is done.

        Nor may one if a pause is returned, which another service has only just been given.
        """

        def work(connection: sa.Connection) -> Pause | None:
            update_report(connection, report, calibration_at=learned and learned.at, results_used=0)
            return self._read_pause(connection)

        return await self._write(work)

    async def conclude(
        self, report: CycleReport, results_used: int, learned: Learned | None = None
    ) -> None:
        revisable = report.interval is not None and report.status not in ("aborted", "skipped")

        def work(connection: sa.Connection) -> None:
            update_report(connection, report, results_used=results_used if revisable else None)
            if learned:
                calibrations.insert_calibration(connection, self._feeder, learned)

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

    async def add_learned(self, learned: Learned) -> None:
        await self._write(lambda c: calibrations.insert_calibration(c, self._feeder, learned))

    async def latest_learned(self) -> Learned | None:
        """The newest that is sound. Newer ones are set aside."""
        learned, damaged = await self._database.run(
            lambda c: calibrations.newest_sound(c, self._feeder)
        )
        await self._set_aside(damaged)
        return learned

    async def last_dispatch(self, before: datetime) -> datetime | None:
        """The one recorded last, which is not the latest if the clock has been set back."""
        row = sa.select(sa.func.max(cycles.c.id))
        row = row.where(self._my_cycles, cycles.c.dispatch_at < before)
        query = sa.select(cycles.c.dispatch_at).where(cycles.c.id == row.scalar_subquery())
        last: datetime | None = await self._database.run(lambda c: c.scalar(query))
        return last

    async def unfinished(self) -> Sequence[CycleReport]:
        reports = await self._reports(self._newest_first().where(cycles.c.status == "running"))
        return [report for report in reports if report.status == "running"]

    async def latest_cycle(self) -> CycleReport | None:
        """The one recorded last, however far it got."""
        last = sa.select(sa.func.max(cycles.c.id)).where(self._my_cycles).scalar_subquery()
        return next(iter(await self._reports(cycles.select().where(cycles.c.id == last))), None)

    async def latest_estimate(self) -> CycleReport | None:
        query = self._newest_first().where(cycles.c.status.in_(WITH_ESTIMATE)).limit(1)
        while reports := await self._reports(query):
            if reports[0].has_estimate:  # else it has just been set aside
                return reports[0]
        return None

    async def with_late_results(self, now: datetime) -> StoredCycle | None:
        """The newest finished cycle that has more results by now than it was estimated from."""
        held = sa.select(sa.func.count()).where(results.c.cycle == cycles.c.id).scalar_subquery()
        query = self._newest_first().with_only_columns(cycles.c.cycle_id).limit(1)
        query = query.where(
            cycles.c.dispatch_at >= retention.details_horizon(self._campaign, now),
            cycles.c.status != "running",
            cycles.c.results_used < held,
        )

        def work(connection: sa.Connection) -> tuple[StoredCycle | None, Sequence[Damage]]:
            if (cycle_id := connection.scalar(query)) is None:
                return None, ()
            try:
                stored = read_cycle(connection, cycle_id)
            except DamagedRecordError as error:  # without its campaign it cannot be revised
                closing = cycles.update().filter_by(cycle_id=cycle_id).values(results_used=None)
                return None, [replace(error.damage, removal=closing)]
            return stored, stored.damaged if stored else ()

        while True:
            stored, damaged = await self._database.run(work)
            if not damaged:
                return stored
            await self._set_aside(damaged)

    async def prune(self, now: datetime) -> int:
        return await self._write(lambda c: retention.prune(c, self._campaign, now))

    def _damage_to_setup(self, connection: sa.Connection) -> list[Damage]:
        """The campaign in force is the one record that can simply be written again."""
        mine = setups.c.digest == self._digest
        content = connection.execute(sa.select(setups.c.content).where(mine)).scalar_one()
        if content == self._setup:
            return []
        mending = setups.update().where(mine).values(content=self._setup)
        name = f"the stored campaign {self._digest[:12]}"
        return [Damage(name, "it has been written again from its file", content, mending)]

    async def _set_aside(self, damaged: Sequence[Damage]) -> None:
        now = utc(self._clock())
        for record in damaged:
            await self._write(
                partial(damage.set_aside, feeder=self._feeder, damage=record, now=now)
            )
            self.set_aside.append((now, Damage(record.name, record.cause)))
            get_logger(feeder=self._feeder).error(
                "record_damaged", record=record.name, cause=record.cause
            )

    def _read_pause(self, connection: sa.Connection) -> Pause | None:
        row = connection.execute(feeders.select().where(self._my_row)).first()
        return Pause(row.paused_at, row.pause_reason) if row and row.paused_at else None

    def _locked_epoch(self) -> sa.Select[int]:
        """The row stays locked until the commit, so a takeover cannot slip in between."""
        return sa.select(feeders.c.epoch).where(self._my_row).with_for_update()

    def _is_claimed(self, connection: sa.Connection, dispatch_at: datetime) -> bool:
        query = sa.select(cycles.c.id).where(self._my_cycles, cycles.c.dispatch_at == dispatch_at)
        return connection.scalar(query) is not None

    def _newest_first(self) -> sa.Select[Any]:
        return cycles.select().where(self._my_cycles).order_by(cycles.c.dispatch_at.desc())

    async def _reports(self, query: sa.Select[Any]) -> Sequence[CycleReport]:
        found = await self._database.run(lambda c: [report_in(row) for row in c.execute(query)])
        await self._set_aside([damaged for _, damaged in found if damaged])
        return [report for report, _ in found]

    async def _write(self, work: Callable[[sa.Connection], T], *, fenced: bool = True) -> T:
        def guarded(connection: sa.Connection) -> T:
            if fenced and connection.scalar(self._locked_epoch()) != self.epoch:
                raise DeposedError("another service has taken this feeder over")
            return work(connection)

        try:
            outcome = await self._database.run(guarded, write=True)
        except StoreError as error:
            self.problem = str(error)
            raise
        self.problem = None
        return outcome
