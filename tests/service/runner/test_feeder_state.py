import json
import os

import pytest

from orchestrator.protocol import topics
from orchestrator.protocol.link import Delivery
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, MIDNIGHT, World, toy_campaign


def state(p_kw, bus="bus-1", **more):
    return json.dumps({"forecast": {bus: {"p_kw": p_kw, "q_kvar": 0}}} | more)


def tell(world, text, retained=False):
    world.broker.inject(Delivery(topics.state(FEEDER), text.encode(), retained))


@virtual
async def test_the_newer_of_file_and_message_is_used_and_stored(tmp_path):
    file = tmp_path / "state.yaml"
    file.write_text(state(1))
    os.utime(file, (0, MIDNIGHT.timestamp()))
    async with World(toy_campaign(state_file=file)).running() as world:
        await world.next_report()
        tell(world, state(2, "BUS-1"))
        tell(world, state(3, at="2027-01-04T00:00:01Z"))
        await world.next_report()

    assert [report.state.forecast["bus-1"].p_kw for report in world.stored()] == [1, 2]


@pytest.mark.parametrize(
    ("text", "retained"),
    [
        (state(1, "nowhere"), False),
        (state(float("nan")), False),
        (state(1), True),
        (state(1, at="2030-01-01T00:00:00Z"), False),
    ],
    ids=["unknown bus", "nan", "retained with no time", "from the future"],
)
@virtual
async def test_a_bad_message_is_refused(text, retained):
    async with World().running() as world:
        tell(world, text, retained)
        report = await world.next_report()

        assert (report.status, report.state) == ("complete", None)
        assert world.runner.context.channel.refused == {"malformed": 1}


@virtual
async def test_a_stale_state_or_a_missing_file_is_noted_and_not_used(tmp_path):
    async with World(toy_campaign(state_file=tmp_path / "absent.yaml")).running() as world:
        tell(world, state(1, at="2027-01-03T22:00:00Z"), retained=True)
        report = await world.next_report()

    assert report.state is None
    assert "absent.yaml: No such file" in report.notes[0]
    assert report.notes[1] == "the state message was not used: 120 min old"
