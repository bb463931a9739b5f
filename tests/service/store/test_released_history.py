"""What release 04ff0cd stored opens whole: its database, and its agent's spool."""

import asyncio
import json
import shutil
import sqlite3
import zlib
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from orchestrator.agent.disk import Folder
from orchestrator.campaign.loader import load_campaign
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.protocol.mqtt import MqttLink
from orchestrator.service.run import open_service
from orchestrator.service.store import schema
from orchestrator.service.store.calibrations import calibration_times, read_calibration
from orchestrator.service.store.cycles import read_cycle
from orchestrator.service.store.ledger import Ledger
from simulators.agents.host import Host
from tests.support.bit_rot import flip_bit
from tests.support.brokers import Mosquitto
from tests.support.processes import until
from tests.support.virtual.devices import RecordingInverter
from tests.support.virtual.world import LIMITS
from tests.support.web import open_database

TABLES = ("setups", "feeders", "cycles", "results", "loads", "calibrations")


@pytest.fixture
def folder(shared, tmp_path):
    """A copy, since opening the database changes it."""
    copy = shutil.copytree(shared / "released" / "04ff0cd", tmp_path / "released")
    for path in [copy, *copy.rglob("*")]:
        path.chmod(0o700)
    return copy


def raw_tables(folder):
    """Read with none of our code."""
    with closing(sqlite3.connect(folder / "data" / "gridprobe.sqlite")) as connection:
        connection.row_factory = sqlite3.Row
        return {x: list(map(dict, connection.execute(f"SELECT * FROM {x}"))) for x in TABLES}


def holds(new, old):
    """Whether every value of `old` is in `new`, which may have gained fields."""
    if isinstance(old, dict):
        return all(key in new and holds(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds, new, old))
    return new == old


def test_the_migration_keeps_every_row_and_every_record_reads(folder):
    before = raw_tables(folder)

    with open_database(folder / "data") as database, database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []
        cycles = [read_cycle(connection, row["cycle_id"]) for row in before["cycles"]]
        times = connection.scalars(calibration_times("released")).all()
        calibrations = [read_calibration(connection, "released", at) for at in times]

    assert holds(raw_tables(folder), before)
    assert [cycle.report.status for cycle in cycles] == ["complete"] * 3 + ["running"]
    for cycle, row in zip(cycles, before["cycles"], strict=True):
        assert not (cycle.damaged or cycle.calibration_expired)
        assert holds(cycle.report.model_dump(mode="json"), unpacked(row["report"]))
        sent = {
            x["agent"]: unpacked(x["content"]) for x in before["results"] if x["cycle"] == row["id"]
        }
        assert holds(
            {x: result.model_dump(mode="json") for x, result in cycle.results.items()}, sent
        )
        assert len(cycle.campaign.inverters) == 5
    assert [len(cycle.report.readings) for cycle in cycles[:3]] == [4 * 6] * 3
    assert sum(len(cycle.report.loads) for cycle in cycles) == len(before["loads"]) > 0
    assert sorted(calibrations) == sorted(row["content"] for row in before["calibrations"])
    assert len([Calibration.from_bytes(content) for content in calibrations]) == 3


def unpacked(content):
    return json.loads(zlib.decompress(content))


async def test_a_calibration_with_no_checksum_is_checked_by_decoding_it(folder):
    with open_database(folder / "data") as database:
        ledger = Ledger(database, load_campaign(folder / "released.yaml"))
        await ledger.take_over()
        newest = await ledger.latest_learned()
        flip_bit(database, "calibration")

        assert (await ledger.latest_learned()).at < newest.at
        assert len(ledger.set_aside) == 1


async def test_a_service_runs_on_it_and_revises_the_unfinished_cycle_from_the_spool(folder):
    (spooled,) = (folder / "agent").rglob("*.result")
    cycle_id, result, before = spooled.stem, json.loads(spooled.read_bytes()), raw_tables(folder)
    # A long period, or thousands of dispatches since then would be recorded as missed.
    weekly = {"dispatch_every_min": 7 * 24 * 60, "lead_s": 15}
    campaign = load_campaign(folder / "released.yaml").model_copy(update=weekly)
    events = []
    with Mosquitto(folder) as broker:
        async with (
            MqttLink(broker.address) as link,
            open_service([campaign], broker.address, folder / "data") as service,
        ):
            agent = Host(
                feeder="released",
                agent_id="inv-1",
                driver=RecordingInverter(),
                limits=LIMITS,
                link=link,
                disk=Folder(spooled.parent),
            )
            with service.events.watching(events.append):
                tasks = [asyncio.create_task(each.run()) for each in (agent, service)]
                await until(lambda: any(e.kind == "revised" for e in events), "the revision")
                await until(lambda: not spooled.exists(), "the receipt")
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            stored = await service.database.run(lambda c: read_cycle(c, cycle_id))

    told = [e.kind for e in events if hasattr(e, "report") and e.report.cycle_id == cycle_id]
    assert told == ["missed", "revised"]
    assert (stored.report.interrupted, stored.report.revision) == (True, 1)
    assert holds(stored.results["inv-1"].model_dump(mode="json"), result)
    assert len([each for each in stored.report.readings if each.bus == "n1"]) == 4
    assert stored.report.estimate is not None
    after = raw_tables(folder)
    assert holds(after["cycles"][:3], before["cycles"][:3])
    assert holds(after["calibrations"][:3], before["calibrations"])
