import asyncio
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest
from pydantic import ValidationError

from orchestrator.campaign.sections.operation import Blackout, Operation
from simulators.faults.host import ClockJump, Crash, Partition
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import World, toy_campaign

NEW_YORK = ZoneInfo("America/New_York")
REAL_PACE = {"dispatch_every_min": 20, "lead_s": None}


@pytest.mark.parametrize("day", [(2027, 3, 14), (2027, 11, 7)], ids=["spring", "autumn"])
@virtual
async def test_72_cycles_a_day_each_before_its_dispatch_across_a_clock_change(
    day, local_zone, monkeypatch
):
    for only_for_speed in ("runner.maintenance.POLL_EVERY_S", "run.CHECK_HEALTH_EVERY_S"):
        monkeypatch.setattr(f"orchestrator.service.{only_for_speed}", 600)
    start = datetime(*day, tzinfo=UTC)
    end = start + timedelta(days=1)
    assert start.astimezone().utcoffset() != end.astimezone().utcoffset()

    async with World(toy_campaign(1, **REAL_PACE), start=start).running() as world:
        await asyncio.sleep(86_400)

    reports = world.stored()
    expected = [start + timedelta(minutes=20 * number) for number in range(1, 73)]
    assert [report.dispatch_at for report in reports] == expected
    for report in reports:
        assert report.status == "complete"
        assert timedelta(0) < report.dispatch_at - report.finished_at < timedelta(seconds=180)
    assert len(world.inverters["inv-1"].steps) == 72 * 4


@pytest.fixture
def local_zone(monkeypatch):
    with monkeypatch.context() as patched:
        patched.setenv("TZ", NEW_YORK.key)
        time.tzset()
        yield
    time.tzset()


@virtual
async def test_a_restarted_service_records_what_it_missed():
    async with World().running() as world:
        await world.next_report()
        with world.server.under_fault(Crash()):
            await asyncio.sleep(95)
        await world.next_report()

    statuses = [report.status for report in world.stored()]
    assert statuses == ["complete", "skipped", "skipped", "skipped", "complete"]
    assert "missed" in world.stored()[1].reason


@virtual
async def test_a_clock_set_back_never_probes_a_dispatch_twice():
    async with World().running() as world:
        await world.next_report()
        with world.server.under_fault(ClockJump(by_s=-15)):
            second = await world.next_report()

    assert second.dispatch_at.second == 0
    assert len(world.inverters["inv-1"].steps) == 2 * 4


@virtual
async def test_a_dispatch_that_passes_while_it_is_being_claimed_is_missed():
    async with World().running() as world:
        claim = world.runner.context.ledger.claim

        async def slow_claim(*reports):
            await asyncio.sleep(25)
            return await claim(*reports)

        world.runner.context.ledger.claim = slow_claim
        report = await world.next_report()

    assert (report.status, report.timeline) == ("skipped", ())
    assert report.reason.startswith("missed")


@virtual
async def test_a_clock_that_leaps_years_is_followed_within_seconds():
    async with World(toy_campaign(**REAL_PACE)).running() as world:
        with world.server.under_fault(ClockJump(by_s=1e6 * 1200 + 1000)):
            report = await world.next_report()

    assert report.status == "complete"
    assert (report.dispatch_at - report.started_at).total_seconds() == pytest.approx(180, abs=0.1)


@virtual
async def test_now_takes_the_next_dispatch_and_a_second_run_takes_none_from_the_schedule():
    async with World(toy_campaign(**REAL_PACE), now=True).running() as world:
        first = await world.next_report()
        with world.server.under_fault(Crash()):
            await asyncio.sleep(1)
        second, third = await world.next_report(), await world.next_report()

    assert [report.status for report in (first, second, third)] == ["complete"] * 3
    assert (first.started_at.minute, first.dispatch_at.minute) == (0, 20)
    assert (second.started_at.minute, second.dispatch_at.minute) == (0, 3)
    assert (third.started_at.minute, third.dispatch_at.minute) == (37, 40)


@virtual
async def test_now_waits_for_agents_that_start_later():
    world = World(toy_campaign(**REAL_PACE), now=True)
    async with world.running():
        await world.next_report()
        with world.hosts["head"].under_fault(Crash()), world.server.under_fault(Crash()):
            await asyncio.sleep(10)
        with world.hosts["head"].under_fault(Crash()):
            await asyncio.sleep(4)

        assert (await world.next_report()).status == "complete"


@virtual
async def test_now_with_no_agents_is_skipped_and_leaves_the_next_dispatch_its_cycle():
    async with World(toy_campaign(**REAL_PACE), now=True).running() as world:
        with ExitStack() as faults:
            for host in world.hosts.values():
                faults.enter_context(host.under_fault(Partition()))
            await world.next_report()  # they had answered by then
            with world.server.under_fault(Crash()):
                await asyncio.sleep(1300)
            skipped = await world.next_report()
        scheduled = await world.next_report()

    assert skipped.reason.startswith("no device can take part (inv-1: offline;")
    assert (scheduled.status, scheduled.dispatch_at.minute) == ("complete", 40)


@virtual
async def test_nothing_is_probed_in_a_blackout():
    window = Blackout(start="19:30", end="20:10", time_zone=NEW_YORK.key, reason="evening peak")
    async with World(toy_campaign(blackouts=(window,), **REAL_PACE)).running() as world:
        reports = [await world.next_report() for _ in range(4)]  # from 19:20 in New York

    assert [report.status for report in reports] == ["complete", "skipped", "skipped", "complete"]
    assert reports[1].reason == "blackout from 19:30 to 20:10 America/New_York: evening peak"
    assert len(world.inverters["inv-1"].steps) == 2 * 4


@pytest.mark.parametrize(
    ("window", "instant", "inside"),
    [
        ({"start": "17:00", "end": "18:00"}, "2027-01-05T22:30Z", True),
        ({"start": "17:00", "end": "18:00"}, "2027-07-05T22:30Z", False),
        ({"start": "17:00", "end": "18:00"}, "2027-07-05T21:30Z", True),
        ({"start": "23:00", "end": "02:00", "days": ["mon"]}, "2027-01-05T06:00Z", True),
        ({"start": "23:00", "end": "02:00", "days": ["tue"]}, "2027-01-05T06:00Z", False),
        ({"start": "00:00", "end": "00:00", "dates": ["2027-01-05"]}, "2027-01-06T04:00Z", True),
        ({"start": "01:00", "end": "01:45"}, "2027-11-07T05:30Z", True),  # 01:30 comes twice
        ({"start": "01:00", "end": "01:45"}, "2027-11-07T06:30Z", True),
    ],
)
def test_a_blackout_keeps_to_local_time(window, instant, inside):
    begin = datetime.fromisoformat(instant)
    blackout = Blackout(time_zone=NEW_YORK.key, **window)

    assert blackout.overlaps(begin, begin + timedelta(minutes=3)) == inside


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lead_s": 1500}, "longer than the 1200 s between"),
        ({"blackouts": [{"start": "1:00", "end": "2:00", "time_zone": "../x"}]}, "is no time zone"),
    ],
)
def test_bad_settings_are_explained(settings, message):
    with pytest.raises(ValidationError, match=message):
        Operation(**settings)
