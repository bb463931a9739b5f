import asyncio
import shutil
from datetime import timedelta

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from orchestrator.campaign.loader import load_campaign
from orchestrator.errors import InputError
from orchestrator.probing.learning.names import equipment_names
from orchestrator.probing.placement import Placement
from orchestrator.service.report import CycleReport
from orchestrator.service.store import documents, schema
from orchestrator.service.store.database import Database, StoreError, database_url
from orchestrator.service.store.ledger import DeposedError, Ledger
from tests.support import CONFIGS
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, MIDNIGHT, World, toy_campaign

sqlite_only = pytest.mark.parametrize("database", ["sqlite"], indirect=True)


def running(cycle_id, **changes):
    times = dict.fromkeys(["dispatch_at", "valid_until", "started_at"], MIDNIGHT)
    fields = {"feeder": FEEDER, "trigger": "schedule", "status": "running"}
    return CycleReport(cycle_id=cycle_id, **times | fields | changes)


def test_the_migrations_build_the_schema(database):
    with database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_database_from_a_newer_release_is_refused(database):
    with database.transaction(write=True) as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")

    with pytest.raises(InputError, match=r"\(9999\) is from a newer gridprobe"):
        database.migrate()


def test_a_file_that_is_no_database_is_refused_and_left_alone(tmp_path):
    file = tmp_path / "gridprobe.sqlite"
    file.write_text("notes " * 1000)

    with pytest.raises(InputError, match="not a database"), Database.open(database_url(tmp_path)):
        pass
    assert file.read_text() == "notes " * 1000


@pytest.mark.parametrize(
    "url",
    ["mysql://me:secret@host/db", "nonsense", "sqlite://", "postgresql://me:a@secret@host/db"],
)
def test_a_bad_url_is_refused_without_being_echoed(tmp_path, url):
    with pytest.raises(InputError, match="--database") as refusal:
        database_url(tmp_path, url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize("form", ["me:secret@{}/db", "{}/db?user=me&password=secret"])
def test_a_refused_password_is_not_echoed(tmp_path, postgres, form):
    url = database_url(tmp_path, f"postgresql://{form.format(postgres.address)}")

    with pytest.raises(InputError, match="authentication failed") as refusal, Database.open(url):
        pass
    assert "secret" not in str(refusal.value)


async def test_a_dispatch_is_claimed_once_and_only_by_the_present_owner(database):
    old, new = Ledger(database, toy_campaign()), Ledger(database, toy_campaign())
    await old.take_over()
    assert await old.claim(running("first"))
    await new.take_over()

    assert new.epoch > old.epoch
    assert not await new.claim(running("second"))
    with pytest.raises(DeposedError):
        await old.claim(running("third", dispatch_at=MIDNIGHT + timedelta(minutes=20)))


@sqlite_only
async def test_a_full_database_fails_the_write_and_recovers(database):
    ledger = Ledger(database, toy_campaign())
    await ledger.take_over()
    large = running("large", reason="x" * 100_000)

    def limit(pages):
        with database.transaction() as connection:
            connection.exec_driver_sql(f"PRAGMA max_page_count = {pages}")

    limit(1)
    with pytest.raises(StoreError, match="disk is full"):
        await ledger.claim(large)
    limit(10_000)
    assert await ledger.claim(large)
    assert ledger.problem is None


@sqlite_only
def test_a_nearly_full_disk_is_noticed_before_a_write_fails(database, monkeypatch):
    assert database.lack_of_room() is None
    usage = shutil.disk_usage(".")._replace(free=2**20)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)

    assert "the disk is full: 1 MiB free" in database.lack_of_room()


@pytest.mark.parametrize("name", ["baran-wu-33", "orchard-road"])
def test_a_campaign_comes_back_with_its_feeder_intact(name):
    campaign = load_campaign(CONFIGS / f"{name}.yaml")

    restored = documents.unpack_campaign(documents.pack_campaign(campaign))

    assert restored.model_dump() == campaign.model_dump()
    assert equipment_names(Placement.of(restored)) == equipment_names(Placement.of(campaign))
    assert documents.pack_campaign(restored) == documents.pack_campaign(campaign)


@virtual
async def test_retention_drops_details_first_and_then_cycles(database, monkeypatch):
    monkeypatch.setattr("orchestrator.service.runner.maintenance.POLL_EVERY_S", 3600)
    monkeypatch.setattr("orchestrator.service.runner.schedule.JUMP_WATCH_S", 3600)
    monkeypatch.setattr("orchestrator.service.run.CHECK_HEALTH_EVERY_S", 3600)
    settings = {"dispatch_every_min": 180, "keep_days": 1, "keep_details_days": 0.5}
    async with World(toy_campaign(1, **settings), database=database).running() as world:
        await asyncio.sleep(2 * 86_400 + 3600)
    cycles = [world.stored_cycle(report.cycle_id) for report in world.stored()]
    with world.database.transaction() as connection:
        loads = connection.scalar(sa.select(sa.func.count()).select_from(schema.loads))

    assert len(cycles) == loads == 8
    assert [bool(cycle.results) for cycle in cycles] == [False] * 4 + [True] * 4
    assert [cycle.calibration_expired for cycle in cycles] == [True] * 4 + [False] * 4
    assert all(cycle.report.readings for cycle in cycles)
