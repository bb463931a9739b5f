"""A damaged record is set aside and named, and the rest is kept."""

import asyncio
from datetime import timedelta

import pytest
import sqlalchemy as sa

from orchestrator.service.reporting.notices import Cause
from orchestrator.service.store import schema
from orchestrator.service.store.damage import DamagedRecordError
from orchestrator.service.store.ledger import Learned, Ledger
from simulators.faults.host import Crash, Partition
from tests.support.bit_rot import flip_bit
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, MIDNIGHT, World, toy_campaign


def rows(database, table):
    with database.transaction() as connection:
        return connection.execute(table.select()).all()


async def test_the_newest_sound_calibration_is_used(database):
    ledger = Ledger(database, toy_campaign())
    await ledger.take_over()
    learned = [Learned(MIDNIGHT + timedelta(hours=n), b"calibration %d" % n) for n in range(3)]
    for each in learned:
        await ledger.add_learned(each)
    at = schema.calibrations.c.learned_at
    spoiled = [flip_bit(database, "calibration", at == each.at) for each in learned[1:]]

    assert await ledger.latest_learned() == await ledger.latest_learned() == learned[0]
    assert {row.content for row in rows(database, schema.damaged_records)} == set(spoiled)
    successor = Ledger(database, toy_campaign())
    await successor.take_over()
    assert [record.name for _, record in successor.set_aside] == [
        "the calibration of 2027-01-04 02:00:00 UTC", "the calibration of 2027-01-04 01:00:00 UTC",
    ]  # fmt: skip


@virtual
async def test_a_cycle_says_that_its_calibration_was_damaged():
    async with World().running() as world:
        first, _ = await world.next_report(), await world.next_report()
        flip_bit(world.database, "calibration")
        report = await world.next_report()

    assert report.status == "complete"
    assert "checksum is wrong) and was set aside" in report.notes[0]
    assert first.cycle_id.encode() in world.stored_cycle(report.cycle_id).calibration


@pytest.mark.parametrize("kind", ["report", "campaign"])
@virtual
async def test_a_restart_gets_past_a_damaged_record_and_names_it(kind):
    async with World().running() as world:
        earlier = [await world.next_report() for _ in range(2)]
        with world.server.under_fault(Crash()):
            spoiled = flip_bit(world.database, kind)
            await asyncio.sleep(1)
        assert (await world.next_report()).status == "complete"
        (notice,) = world.server.service.status(FEEDER).notices

    (record,) = rows(world.database, schema.damaged_records)
    assert (notice.cause, record.content) == (Cause.RECORD_DAMAGED, spoiled)
    assert record.name in notice.message
    assert world.stored_cycle(earlier[0].cycle_id).report == earlier[0]
    assert len(world.stored_cycle(earlier[1].cycle_id).results) == 4
    assert len(rows(world.database, schema.loads)) == 3


@pytest.mark.parametrize("kind", ["report", "result", "calibration", "campaign"])
@virtual
async def test_late_results_for_a_damaged_cycle_do_not_stop_the_feeder(kind):
    async with World().running() as world:
        await world.next_report()
        await world.mid_probe()
        with world.hosts["inv-1"].under_fault(Partition()):
            late = await world.next_report()
            before = schema.calibrations.c.learned_at < late.started_at
            flip_bit(world.database, kind, *[before] * (kind == "calibration"))
        assert (await world.next_report()).status == "complete"

    (record,) = rows(world.database, schema.damaged_records)
    assert kind in record.name
    if kind == "campaign":
        with pytest.raises(DamagedRecordError, match=r"stored campaign \w+ is damaged"):
            world.stored_cycle(late.cycle_id)
    else:
        assert "inv-1" in world.stored_cycle(late.cycle_id).results


@pytest.mark.parametrize("content", ["text", 7, b""])
@virtual
async def test_so_does_a_report_that_has_become_something_else(content):
    async with World().running() as world:
        await world.next_report()
        with (
            world.server.under_fault(Crash()),
            world.database.transaction(write=True) as connection,
        ):
            connection.execute(sa.text("UPDATE cycles SET report = :it"), {"it": content})
        assert (await world.next_report()).status == "complete"

    assert "damaged" in world.stored()[0].reason
