import asyncio
import json

from structlog.testing import capture_logs

from orchestrator.protocol import topics, wire
from orchestrator.protocol.link import Delivery
from orchestrator.protocol.messages import Result, Tripped
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, World

EVENTS = topics.events(FEEDER, "inv-1")


@virtual
async def test_bad_messages_and_floods_are_counted_and_do_not_disturb_the_cycle():
    async with World().running() as world:
        await world.mid_probe()
        cycle_id = world.runner.cycle.report.cycle_id
        trip = wire.encode(Tripped(cycle_id=cycle_id, reason="no"))
        sample = {"slot": 1, "began_at": float("nan"), "ended_at": 0, "phases": []}
        poisoned = {"kind": "result", "cycle_id": cycle_id, "outcome": "done", "samples": [sample]}
        hostile = [
            Delivery(EVENTS, b" " * (wire.MAX_MESSAGE_BYTES + 1)),
            Delivery(EVENTS, json.dumps(poisoned).encode()),
            Delivery(EVENTS, b"\x00\xff"),
            Delivery(EVENTS, trip, retained=True),
            Delivery(topics.events(FEEDER, "stranger"), trip),
            Delivery(EVENTS, wire.encode(Result(cycle_id="unheard-of", outcome="tripped"))),
        ]
        with capture_logs() as logs:
            for delivery in hostile * 1000:
                world.broker.inject(delivery)
            report = await world.next_report()
        (status,) = world.server.service.statuses()

    assert report.status == "complete"
    assert status.refused_messages == {
        "oversized": 1000,
        "malformed": 2000,
        "retained": 1000,
        "unknown_agent": 1000,
        "flooding": 1000 - wire.BURST,
        "unknown_cycle": 1,
    }
    assert 0 < sum(line["event"] == "message_refused" for line in logs) <= 11


@virtual
async def test_identity_comes_from_the_topic_whatever_the_payload_claims():
    async with World().running() as world:
        await world.mid_probe()
        cycle_id = world.runner.cycle.report.cycle_id
        claim = {"agent": "inv-2", "id": "inv-2", "bus": "bus-2"}
        empty = Result(cycle_id=cycle_id, outcome="failed", reason="forged").model_dump()
        world.broker.inject(Delivery(EVENTS, json.dumps(empty | claim).encode()))
        report = await world.next_report()
        await asyncio.sleep(5)

    assert {agent.id: agent.problem for agent in report.agents if agent.problem} == {
        "inv-1": "forged"
    }
    assert sum(reading.bus == "bus-2" for reading in report.readings) == 4
