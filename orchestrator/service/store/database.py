"""Opening the database, bringing its schema up to date, and running transactions on it."""

import asyncio
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from orchestrator.errors import GridprobeError, InputError, needs_extra
from orchestrator.service.store import schema

FILE_NAME = "gridprobe.sqlite"
MIN_FREE_BYTES = 32 * 1024 * 1024
BUSY_TIMEOUT_S = 10.0
MIGRATION_LOCK = int.from_bytes(b"gridprob")  # any number that no other application would choose
POSTGRES_DEFAULTS = {
    "application_name": "gridprobe",
    "connect_timeout": "5",
    # Or a server that has vanished holds a thread for as long as TCP keeps hoping.
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "tcp_user_timeout": "10000",
}

T = TypeVar("T")


class StoreError(GridprobeError):
    """The database cannot be read or written for now."""


def database_url(data_dir: Path, url: str | None = None) -> sa.URL:
    """`url` if there is one, and otherwise the SQLite file in `data_dir`."""
    if url is None:
        return sa.URL.create("sqlite", database=str(data_dir / FILE_NAME))
    try:
        parsed = sa.make_url(url)
    except (sa.exc.ArgumentError, ValueError):
        parsed = None
    if parsed and parsed.drivername in ("postgres", "postgresql", "postgresql+psycopg"):
        if url.count("@") > 1:  # part of the password would be taken for the host, and be shown
            raise InputError("--database: write an @ in the user or password as %40.")
        query = POSTGRES_DEFAULTS | dict(parsed.query)
        return parsed.set(drivername="postgresql+psycopg", query=query)
    if parsed and parsed.drivername == "sqlite" and parsed.database not in (None, "", ":memory:"):
        return parsed
    raise InputError("--database: write it as sqlite:///FILE or postgresql://USER@HOST/NAME.")


def insert_if_absent(connection: sa.Connection, table: sa.Table, /, **row: object) -> None:
    dialect = sqlite if connection.dialect.name == "sqlite" else postgresql
    connection.execute(dialect.insert(table).on_conflict_do_nothing(), row)


class Database:
    """An open SQLite or PostgreSQL database, with its schema up to date."""

    def __init__(self, engine: sa.Engine) -> None:
        self.engine = engine
        self._file = _sqlite_file(engine.url)
        self.shared = engine.dialect.name == "postgresql"
        """Whether other services may be using it."""
        self.stalled_write_s: float | None = None
        """PostgreSQL ends a write left open this long, so that a frozen process keeps no lock."""
        self.read_problem: str | None = None
        """Why the last read failed, if it did and nothing has succeeded since."""

    def __str__(self) -> str:
        """Without the password, which may also be in the query."""
        url = self.engine.url.set(drivername=self.engine.dialect.name, query={})
        return str(self._file or url.render_as_string(hide_password=True))

    @classmethod
    @contextmanager
    def open(cls, url: sa.URL, *, create: bool = True) -> Iterator["Database"]:
        """Migrate an older schema, and refuse a newer one."""
        file = _sqlite_file(url)
        if file and not create and not file.is_file():
            raise InputError(f"{file}: no such database. Give the service's --data-dir.")
        database = cls(_engine(url))
        try:
            database.migrate()
            yield database
        finally:
            database.engine.dispose()

    def migrate(self) -> None:
        try:
            with self.transaction() as connection:
                found = _revision(connection)
            if found != schema.REVISION:
                self._upgrade_from(found)
        except StoreError as error:
            raise InputError(f"{self}: cannot be used as gridprobe's database: {error}") from None

    def _upgrade_from(self, found: str | None) -> None:
        from alembic import command, config, script  # slow to load, and seldom needed

        settings = config.Config()
        location = str(Path(__file__).with_name("migrations"))
        settings.set_main_option("script_location", location.replace("%", "%%"))
        known = script.ScriptDirectory.from_config(settings).walk_revisions()
        if found and found not in {migration.revision for migration in known}:
            raise InputError(
                f"{self}: its schema ({found}) is from a newer gridprobe than this one "
                f"({schema.REVISION}). Upgrade gridprobe, or use another database."
            )
        with self.transaction(write=True) as connection:
            if self.shared:  # services that start together migrate one after another
                connection.execute(sa.select(sa.func.pg_advisory_xact_lock(MIGRATION_LOCK)))
            settings.attributes["connection"] = connection
            command.upgrade(settings, schema.REVISION)

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sa.Connection]:
        try:
            with self.engine.begin() as connection:
                if self.engine.dialect.name == "sqlite":
                    # Python's driver begins late, and a reader that turns writer cannot wait.
                    connection.exec_driver_sql("BEGIN IMMEDIATE" if write else "BEGIN")
                elif write and self.stalled_write_s:
                    limit_ms = round(self.stalled_write_s * 1000)
                    connection.exec_driver_sql(
                        f"SET LOCAL idle_in_transaction_session_timeout = {limit_ms}"
                    )
                yield connection
        except sa.exc.SQLAlchemyError as error:
            cause = error.orig if isinstance(error, sa.exc.DBAPIError) else error
            raise StoreError(str(cause).strip().partition("\n")[0]) from error

    async def run(
        self, work: Callable[[sa.Connection], T], *, write: bool = False, on: Executor | None = None
    ) -> T:
        """One transaction, off the event loop."""

        def transact() -> T:
            with self.transaction(write=write) as connection:
                return work(connection)

        try:
            outcome = await asyncio.get_running_loop().run_in_executor(on, transact)
        except StoreError as error:
            if not write:
                self.read_problem = str(error)
            raise
        self.read_problem = None
        return outcome

    def lack_of_room(self) -> str | None:
        """A probe whose readings could not be stored would move power for nothing."""
        if self._file is None:
            return None
        try:
            free_bytes = shutil.disk_usage(self._file.parent).free
        except OSError as error:
            return f"{self._file.parent}: {error.strerror}"
        if free_bytes >= MIN_FREE_BYTES:
            return None
        return f"the disk is full: {free_bytes >> 20} MiB free for {self._file}"

    @contextmanager
    def sole_service(self, remedy: str) -> Iterator[None]:
        """Keep other services off a SQLite file. The lock dies with the process."""
        if self._file is None:
            yield
            return
        lock_file = self._file.with_name(f"{self._file.name}.lock")
        with closing(sqlite3.connect(lock_file, timeout=1.0, isolation_level=None)) as lock:
            try:
                lock.execute("PRAGMA journal_mode = OFF")
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError as error:
                if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                    raise InputError(f"{lock_file}: cannot be locked: {error}") from None
                raise InputError(
                    f"{self._file}: another gridprobe service is using it. {remedy}"
                ) from None
            yield


def _revision(connection: sa.Connection) -> str | None:
    if not sa.inspect(connection).has_table("alembic_version"):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM alembic_version"))
    return revision


def _sqlite_file(url: sa.URL) -> Path | None:
    return Path(url.database) if url.drivername == "sqlite" and url.database else None


def _engine(url: sa.URL) -> sa.Engine:
    file = _sqlite_file(url)
    if file is None:
        with needs_extra("postgres", "PostgreSQL"):
            return sa.create_engine(url, pool_pre_ping=True)
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{file.parent}: cannot hold the database: {error.strerror}. Choose another --data-dir."
        ) from None
    engine = sa.create_engine(url, connect_args={"timeout": BUSY_TIMEOUT_S})
    sa.event.listen(engine, "connect", _tune_sqlite)
    return engine


def _tune_sqlite(connection: sqlite3.Connection, _record: object) -> None:
    # FULL, because an agent forgets a result as soon as it hears that the commit is done.
    for pragma in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
        connection.execute(f"PRAGMA {pragma}")
