"""The doctor's trials of the store: writes, checksums, free space and its clock."""

import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

import sqlalchemy as sa

from orchestrator.campaign.model import Campaign
from orchestrator.errors import InputError
from orchestrator.files.problems import some_of
from orchestrator.service.doctor.findings import Finding, ok, problem, warning
from orchestrator.service.reporting.health import CLOCK_OFFSET_S
from orchestrator.service.store import queries, schema
from orchestrator.service.store.calibrations import calibration_times, read_calibration
from orchestrator.service.store.clock import database_time
from orchestrator.service.store.cycles import read_report
from orchestrator.service.store.damage import Damage, decoded
from orchestrator.service.store.database import MIN_FREE_BYTES, Database, StoreError

BATCH = 50
RECENT_CYCLES = 20
MIB = 1024 * 1024


@dataclass
class StoreExamination:
    findings: list[Finding] = field(default_factory=list)
    report_bytes: dict[str, int] = field(default_factory=dict)
    """By feeder, the size of the dispatcher's message for its last estimate."""


def examine_store(url: sa.URL, campaigns: Sequence[Campaign]) -> StoreExamination:
    """It makes no SQLite file, and sets nothing aside."""
    file = Path(url.database) if url.drivername == "sqlite" and url.database else None
    if file and not file.exists():
        return StoreExamination([_folder(file)])
    examination = StoreExamination()
    try:
        with Database.open(url) as database:
            with database.transaction(write=True) as connection:
                feeders = schema.feeders
                connection.execute(feeders.update().where(sa.false()).values(epoch=feeders.c.epoch))
            examination.findings.append(ok("store", f"{database} opens, and takes writes."))
            with database.transaction() as connection:
                examination.findings += [_clock(connection), _records(connection)]
                if file:
                    examination.findings.append(_room(connection, file, campaigns))
                examination.report_bytes = dict(_report_sizes(connection))
    except (InputError, StoreError) as error:
        remedy = "Check --data-dir or --database, its permissions, and that its server runs."
        examination.findings.append(problem("store", str(error), remedy))
    return examination


def _folder(file: Path) -> Finding:
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        message = f"{file} cannot be made: {error.strerror}."
        return problem("store", message, "Choose another --data-dir.")
    if (free_bytes := shutil.disk_usage(folder).free) < MIN_FREE_BYTES:
        return problem("store", f"Only {free_bytes // MIB} MiB are free.", "Make room.")
    return ok("store", f"{file} will be made at the first run; {free_bytes // MIB} MiB are free.")


def _clock(connection: sa.Connection) -> Finding:
    before, told, after = datetime.now(UTC), database_time(connection), datetime.now(UTC)
    off_s = max((told - after).total_seconds(), (before - told).total_seconds())
    remedy = "Keep every machine's time by NTP."
    if off_s > CLOCK_OFFSET_S:
        message = f"The database's clock and this machine's are {off_s:.1f} s apart."
        return problem("clock", message, remedy)
    last = connection.scalar(sa.select(sa.func.max(schema.cycles.c.started_at)))
    if last and (last - after).total_seconds() > CLOCK_OFFSET_S:
        message = (
            f"A stored cycle started at {last:%Y-%m-%d %H:%M:%S} UTC, which is still to come. "
            "The clock is wrong, or was. Dispatches that are on record are not probed again."
        )
        return problem("clock", message, remedy)
    return ok("clock", "This machine's time fits the database and its history.")


def _records(connection: sa.Connection) -> Finding:
    if connection.dialect.name == "sqlite":
        verdict = connection.exec_driver_sql("PRAGMA quick_check(1)").scalar()
        if verdict != "ok":
            remedy = "Restore a backup, or save what is left with `.recover` in the sqlite3 shell."
            return problem("records", f"The file is damaged: {verdict}", remedy)
    damaged = [each.name for each in _read_everything(connection) if isinstance(each, Damage)]
    aside = connection.scalars(sa.select(schema.damaged_records.c.name)).all()
    if names := list(dict.fromkeys([*damaged, *aside])):
        message = f"Damaged: {some_of(names)}. The service passes over them, and keeps the rest."
        return warning("records", message, "Check the disk and the memory of the store's machine.")
    return ok("records", "Every report, result, campaign and calibration passes its checksum.")


def _read_everything(connection: sa.Connection) -> Iterator[object]:
    cycles, results, setups = schema.cycles.c, schema.results.c, schema.setups.c
    documents = {
        "the report of {}": sa.select(cycles.report, cycles.cycle_id),
        "the result of {} in {}": sa.select(results.content, results.agent, cycles.cycle_id).join(
            schema.cycles
        ),
        "the stored campaign {:.12}": sa.select(setups.content, setups.digest),
    }
    for name, query in documents.items():
        for content, *key in connection.execute(query.execution_options(yield_per=BATCH)):
            yield decoded(name.format(*key), content, zlib.decompress)
    for feeder in queries.feeder_names(connection):
        for at in connection.scalars(calibration_times(feeder)).all():
            yield read_calibration(connection, feeder, at)


def _room(connection: sa.Connection, file: Path, campaigns: Sequence[Campaign]) -> Finding:
    free_bytes = shutil.disk_usage(file.parent).free
    needed_bytes = sum(_bytes_when_full(connection, campaign) for campaign in campaigns)
    more_bytes = max(0, needed_bytes - file.stat().st_size)
    message = (
        f"{free_bytes // MIB} MiB are free. Going by its latest cycles, the history will take "
        f"about {more_bytes // MIB} MiB more."
    )
    remedy = "Make room, or lower keep_details_days and keep_days."
    if free_bytes < MIN_FREE_BYTES:
        return problem("disk", f"{message} Cycles are skipped for lack of room.", remedy)
    if free_bytes < more_bytes + MIN_FREE_BYTES:
        return warning("disk", message, remedy)
    return ok("disk", message)


def _bytes_when_full(connection: sa.Connection, campaign: Campaign) -> int:
    """A history that is kept for ever is reckoned for a year."""
    cycles, calibrations = schema.cycles.c, schema.calibrations.c

    def largest_recent(content: sa.Column[bytes], at: sa.Column[datetime]) -> int:
        query = sa.select(sa.func.length(content)).filter_by(feeder=campaign.name)
        return max(connection.scalars(query.order_by(at.desc()).limit(RECENT_CYCLES)), default=0)

    days = campaign.keep_days or 365
    detail_days = min(campaign.keep_details_days or days, days)
    report_bytes = largest_recent(cycles.report, cycles.dispatch_at)
    calibration_bytes = largest_recent(calibrations.content, calibrations.learned_at)
    cycles_a_day = 86_400 / campaign.period_s
    return round(cycles_a_day * (days * report_bytes + detail_days * calibration_bytes))


def _report_sizes(connection: sa.Connection) -> Iterator[tuple[str, int]]:
    now = datetime.now(UTC)
    for feeder in queries.list_feeders(connection, now):
        last = feeder.last_estimate
        if last and (report := read_report(connection, last.cycle_id)):
            yield feeder.feeder, len(report.for_dispatcher(now))
