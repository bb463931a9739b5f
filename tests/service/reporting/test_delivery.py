"""The report's way to the dispatcher, on virtual time."""

import asyncio
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from orchestrator.protocol import report_parts, topics
from orchestrator.protocol.link import Delivery
from orchestrator.service.reporting.notices import Cause
from simulators.faults.host import Crash
from tests.support.dispatcher import whole_report
from tests.support.stored import bare_cycle
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, MIDNIGHT, World, toy_campaign

REPORT = topics.report(FEEDER)


def causes(world):
    return {notice.cause for notice in world.server.service.status(FEEDER).notices}


def retained(world):
    return whole_report(world.broker.retained, FEEDER)


def sent_reports(world):
    sent = []
    world.broker.taps.append(lambda to, payload: to == REPORT and sent.append(json.loads(payload)))
    return sent


async def delivered(world):
    report = await world.next_report()
    await asyncio.sleep(6)
    return report


@given(reason=st.text(max_size=3000), max_bytes=st.integers(450, 4000))
def test_parts_fit_the_limit_and_join_to_the_whole(reason, max_bytes):
    whole = bare_cycle(FEEDER, reason=reason + '"\\' * 300).for_dispatcher(MIDNIGHT)

    split = report_parts.split(whole, max_bytes)

    messages = {topics.report_part(FEEDER, n): part for n, part in enumerate(split.parts, start=1)}
    assert whole_report(messages | {REPORT: split.summary}, FEEDER) == json.loads(whole)
    assert max(map(len, [split.summary, *split.parts])) <= max_bytes


def test_a_report_of_too_many_parts_is_only_linked():
    report = bare_cycle(FEEDER, reason="x" * 500 * report_parts.MOST_PARTS)

    split = report_parts.split(report.for_dispatcher(MIDNIGHT), 500)

    assert (split.parts, json.loads(split.summary)["parts"]) == ((), 0)
    assert json.loads(split.summary)["link"] == f"/api/v1/cycles/{report.cycle_id}"


@virtual
async def test_a_report_goes_once_and_whole_when_it_can():
    async with World().running() as world:
        sent = sent_reports(world)
        reports = [await delivered(world) for _ in range(2)]
        assert causes(world) == set()

    assert [message["cycle_id"] for message in sent] == [report.cycle_id for report in reports]
    assert set(world.broker.retained) == {REPORT}


@virtual
async def test_parts_are_cleared_once_the_report_fits_again():
    async with World().running() as world:
        world.broker.size_limits.append((1500, True))
        world.numerics.load_count = 40
        await delivered(world)
        assert (len(retained(world)["loads"]), causes(world)) == (40, {Cause.REPORT_IN_PARTS})
        world.numerics.load_count = 1
        await delivered(world)
        assert (set(world.broker.retained), causes(world)) == ({REPORT}, set())


@pytest.mark.parametrize("intruder", ["older", "empty", "nonsense"])
@virtual
async def test_the_report_is_put_back_when_something_else_takes_its_place(intruder):
    async with World().running() as world:
        await delivered(world)
        older = world.broker.retained[REPORT]
        newer = await delivered(world)
        payload = {"older": older, "empty": b"", "nonsense": b"\xff"}[intruder]
        world.broker.send(REPORT, payload, retain=True)
        await asyncio.sleep(2)

    assert retained(world)["cycle_id"] == newer.cycle_id


@pytest.mark.parametrize("intruder", ["older", "empty"])
@virtual
async def test_a_part_that_is_overwritten_is_put_back(intruder):
    world, part = World(), topics.report_part(FEEDER, 1)
    world.numerics.load_count = 25
    world.broker.size_limits.append((2000, False))
    async with world.running():
        await delivered(world)
        older = world.broker.retained[part]
        newer = await delivered(world)
        await asyncio.sleep(2)
        world.broker.send(part, older if intruder == "older" else b"", retain=True)
        await asyncio.sleep(0.1)
        assert retained(world) is None
        assert Cause.REPORT_NOT_RETAINED in causes(world)
        await asyncio.sleep(2)
        assert retained(world)["cycle_id"] == newer.cycle_id
        assert Cause.REPORT_NOT_RETAINED not in causes(world)


@virtual
async def test_the_operator_is_told_while_an_older_report_stands_in_at_the_dispatch():
    async with World().running() as world:
        await delivered(world)
        older = world.broker.retained[REPORT]
        newer = await delivered(world)
        await asyncio.sleep(newer.dispatch_at.timestamp() - 0.2 - world.clock())
        world.broker.send(REPORT, older, retain=True)
        await asyncio.sleep(0.1)
        assert Cause.REPORT_OVERDUE in causes(world)
        await asyncio.sleep(2)
        assert Cause.REPORT_OVERDUE not in causes(world)


@virtual
async def test_a_report_that_the_broker_loses_in_silence_is_back_before_its_dispatch():
    async with World().running() as world:
        report = await delivered(world)
        world.broker.retained.clear()
        await asyncio.sleep(report.dispatch_at.timestamp() - world.clock())
        assert retained(world)["cycle_id"] == report.cycle_id


@virtual
async def test_a_restart_leaves_a_newer_report_that_was_never_stored():
    async with World(toy_campaign(dispatch_every_min=20)).running() as world:
        world.runner.probe_now(by="test")
        await delivered(world)
        world.store_outages = 1
        world.runner.probe_now(by="test")
        unstored = await delivered(world)
        sent = sent_reports(world)
        with world.server.under_fault(Crash()):
            world.store_outages = 0
            await asyncio.sleep(1)
        await asyncio.sleep(10)

    assert unstored.cycle_id not in [report.cycle_id for report in world.stored()]
    assert (retained(world)["cycle_id"], sent) == (unstored.cycle_id, [])


@virtual
async def test_with_receipts_the_report_is_repeated_until_the_dispatcher_answers():
    async with World(toy_campaign(report_receipts=True)).running() as world:
        sent = sent_reports(world)
        report = await delivered(world)
        assert "no receipt has come" in world.server.service.problems()[0]
        assert len(sent) > 1
        for cycle_id, satisfies in [("another", False), (report.cycle_id, True)]:
            receipt = json.dumps({"cycle_id": cycle_id, "revision": 0}).encode()
            world.broker.inject(Delivery(topics.report_receipt(FEEDER), receipt))
            await asyncio.sleep(1.5)
            assert (not world.server.service.problems()) == satisfies
        sent.clear()
        await asyncio.sleep(10)

    assert not sent


@virtual
async def test_a_report_that_could_not_be_confirmed_is_sent_again_when_the_acl_is_mended():
    world = World()
    world.broker.unwritable.append(topics.under_report(FEEDER))
    async with world.running():
        report = await delivered(world)
        assert causes(world) == {Cause.REPORT_UNCONFIRMED}
        world.broker.unwritable.clear()
        await asyncio.sleep(6)
        assert (retained(world)["cycle_id"], causes(world)) == (report.cycle_id, set())


@virtual
async def test_a_broker_that_hangs_up_on_the_check_does_not_get_the_report_again_and_again():
    world = World()
    world.broker.unsubscribable.append(REPORT)
    world.broker.hangs_up_on = lambda payload, _retain: b'"check"' in payload
    async with world.running():
        sent = sent_reports(world)
        await delivered(world)
        await asyncio.sleep(10)
        assert (len(sent), causes(world)) == (1, {Cause.REPORT_UNCONFIRMED})


@virtual
async def test_commits_stop_at_the_start_for_agents_that_never_acknowledge(monkeypatch):
    commits_at = []
    async with World().running() as world:
        world.broker.queue_limits.append(1)
        monkeypatch.setattr(
            world.broker,
            "send",
            lambda topic, payload, *, retain=False, send=world.broker.send: (
                b'"committed":true' in payload or send(topic, payload, retain=retain)
            ),
        )
        world.broker.taps.append(
            lambda _, payload: b'"commit"' in payload and commits_at.append(world.clock())
        )
        report = await world.next_report()

    assert report.status == "complete"
    assert max(commits_at) < report.interval.start_at.timestamp()


@virtual
async def test_an_agents_alarm_makes_its_feeder_unhealthy_and_is_announced(monkeypatch):
    async with World().running() as world:
        alarmed = b'"alarm":"it does not confirm nominal"'
        monkeypatch.setattr(
            world.broker,
            "send",
            lambda topic, payload, *, retain=False, send=world.broker.send: send(
                topic, payload.replace(b'"alarm":null', alarmed) if "inv-2" in topic else payload
            ),
        )
        event = await world.next_event(lambda event: event.kind == "health")
        gauge = world.server.service.metrics.registry.get_sample_value

        assert "inv-2 (it does not confirm nominal)" in event.problems[0]
        assert gauge("gridprobe_agents_alarmed", {"feeder": FEEDER}) == 1
