"""Several feeders in one service, on virtual time."""

import asyncio
from contextlib import asynccontextmanager
from itertools import pairwise
from types import SimpleNamespace
from unittest.mock import patch

from structlog.testing import capture_logs

from orchestrator.protocol import topics, wire
from orchestrator.protocol.messages import Poll
from orchestrator.service.fleet.campaign_files import CampaignFiles
from orchestrator.service.report import utc
from orchestrator.service.run import Service
from orchestrator.service.runner.recovery import new_report
from orchestrator.service.store.ledger import Ledger, Pause, write_pause
from orchestrator.web.overview import Overview
from tests.support.small_feeder import write_campaign
from tests.support.virtual.broker import MemoryBroker
from tests.support.virtual.loop import scheduler_on, virtual, wall_clock
from tests.support.virtual.numerics import QuickNumerics
from tests.support.virtual.world import MIDNIGHT, World, empty_database, toy_campaign
from tests.support.web import toy_hosts

TIMING = {"dispatch_every_min": 0.5, "lead_s": 20, "reply_timeout_s": 1}


@asynccontextmanager
async def fleet(campaigns, database=None, **run_options):
    broker, clock, reports = MemoryBroker(), wall_clock(MIDNIGHT), []
    database = database or empty_database()
    database.shared = False  # leases lapse on the server's clock, which is not virtual
    service = Service(
        campaigns, link=broker, database=database, numerics=QuickNumerics(), clock=clock
    )
    hosts = [host for each in campaigns for host in toy_hosts(each, broker, clock=clock)]
    with (
        scheduler_on(clock),
        patch("orchestrator.service.store.turns.database_time", lambda _: utc(clock())),
        service.events.watching(lambda e: e.kind == "cycle" and reports.append(e.report)),
    ):
        tasks = [asyncio.create_task(host.run()) for host in hosts]
        run = asyncio.create_task(service.run(**run_options))
        yield SimpleNamespace(service=service, broker=broker, reports=reports, run=run)
        for task in (*tasks, run):
            task.cancel()
        await asyncio.wait([*tasks, run])


@virtual
async def test_each_feeder_has_its_own_schedule_count_and_failures():
    campaigns = [toy_campaign(name="fast"), toy_campaign(name="slow", dispatch_every_min=2)]
    async with fleet([*campaigns, toy_campaign(name="buggy")], cycles=2) as site:
        site.service.runners["buggy"].reason_not_to_probe = lambda _: 1 / 0
        await site.run

    assert {report.status for report in site.reports} == {"complete"}
    assert sorted((r.feeder, (r.dispatch_at - MIDNIGHT).seconds) for r in site.reports) == [
        ("buggy", 60), ("buggy", 90), ("fast", 30), ("fast", 60), ("slow", 120), ("slow", 240),
    ]  # fmt: skip


@virtual
async def test_a_group_takes_turns_and_one_that_finds_none_is_skipped(database):
    timing = {"dispatch_every_min": 1, "lead_s": 30}
    grouped = [toy_campaign(name=f"bay-{n}", group="substation", **timing) for n in range(5)]
    async with fleet([*grouped, toy_campaign(**timing)], database, cycles=1) as site:
        await site.run

    probed = {r.feeder: r.interval for r in site.reports if r.status == "complete"}
    alone = probed.pop("north")
    turns = sorted(probed.values(), key=lambda interval: interval.start_at)
    assert len(turns) == 3
    assert all((b.start_at - a.end_at).total_seconds() > 0.5 for a, b in pairwise(turns))
    assert alone.start_at < turns[0].end_at
    assert [report.reason for report in site.reports if report.status != "complete"] == [
        "group substation has no turn free in time; raise lead_s"
    ] * 2


@virtual
async def test_a_changed_campaign_waits_for_the_cycle_and_an_invalid_one_is_reported(tmp_path):
    path = write_campaign(tmp_path, **TIMING)
    files = CampaignFiles([tmp_path])
    async with fleet(files.campaigns, files=files) as site:
        await asyncio.sleep(1)
        site.broker.send(topics.state("small"), b'{"forecast": {"2": {"p_kw": 9, "q_kvar": 1}}}')
        await asyncio.sleep(10)
        assert site.service.runners["small"].cycle
        write_campaign(tmp_path, slots=3, **TIMING)
        await asyncio.sleep(50)
        path.write_text(path.read_text().replace("slots: 3", "slots: many"))
        await asyncio.sleep(30)
        (status,) = site.service.statuses()
        assert site.service.problems() == []
        path.unlink()
        await asyncio.sleep(60)
        assert site.service.statuses() == []

    assert [(r.status, r.plan.slots) for r in site.reports] == [
        ("complete", 2), ("complete", 3), ("complete", 3),
    ]  # fmt: skip
    assert all(report.state.forecast for report in site.reports)
    notices = Overview.without_store(status, "").attention
    assert any("the old one goes on" in x.message and "slots" in x.message for x in notices)


@virtual
async def test_a_campaign_added_to_the_folder_starts(tmp_path):
    first = write_campaign(tmp_path, **TIMING)
    files = CampaignFiles([tmp_path])
    async with fleet(files.campaigns, files=files, cycles=1) as site:
        (tmp_path / "more.YML").write_text(first.read_text().replace("small", "more"))
        await site.run

    assert {r.feeder: r.status for r in site.reports} == {"small": "complete", "more": "skipped"}


@virtual
async def test_nothing_is_committed_after_another_service_has_stored_a_pause():
    async with World().running() as world:
        await world.step("plan")
        with world.database.transaction(write=True) as connection:
            write_pause(connection, "north", Pause(MIDNIGHT, "crew"))
        report = await world.next_report()
        await asyncio.sleep(10)

    assert (report.status, report.reason) == ("aborted", "paused before the probe began")
    assert not world.inverters["inv-1"].steps


@virtual
async def test_a_cycle_outwaits_a_short_outage_of_the_store():
    async with World().running() as world:
        world.store_outages = 1
        await asyncio.sleep(12)
        world.store_outages = 0
        report = await world.next_report()

    assert (report.status, report.dispatch_at.second) == ("complete", 30)


@virtual
async def test_a_deposed_owner_does_not_call_off_its_successors_cycle():
    sent = []
    async with World().running() as world:
        await asyncio.sleep(9)
        successor = Ledger(world.database, world.campaign)
        await successor.take_over()
        await successor.claim(new_report(world.runner.context, world.clock() + 20, "request"))
        world.broker.taps.append(lambda _, payload: sent.append(payload))
        with capture_logs() as logs:
            await asyncio.sleep(1.5)

    assert "feeder_deposed" in [log["event"] for log in logs]
    assert not [payload for payload in sent if b'"abort"' in payload]


@virtual
async def test_an_owner_that_may_have_been_succeeded_publishes_no_old_report():
    async with World().running() as world:
        report = await world.next_report()
        world.runner.context.ledger.shared = True
        for frozen_s, republished in [(0, True), (30, False)]:
            asyncio.get_running_loop().stall(frozen_s)
            with world.broker.outage():
                pass
            await asyncio.sleep(3)
            assert (report.cycle_id in str(world.broker.retained)) == republished


@virtual
async def test_agents_refuse_an_owner_as_soon_as_its_successor_has_polled_them():
    async with World().running() as world:
        await asyncio.sleep(3)
        poll = Poll(poll_id="successor", epoch=world.runner.context.ledger.epoch + 1)
        for agent in world.devices:
            world.broker.send(topics.commands("north", agent), wire.encode(poll))
        report = await world.next_report()

    assert report.status == "skipped"
    assert all("(deposed)" in agent.problem for agent in report.agents)
    assert not world.inverters["inv-1"].steps
