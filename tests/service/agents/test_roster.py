"""Roll calls of many feeders, through one slow path to their agents."""

import asyncio
from contextlib import contextmanager

from orchestrator.protocol.clock import SteadyClock, monotonic
from orchestrator.protocol.messages import Status
from orchestrator.service.agents.roster import PollPacer, Roster
from tests.support.virtual.loop import virtual

AGENTS = [f"inv-{number}" for number in range(16)]
ANSWER_S = 0.005


class SlowChannel:
    """All feeders' polls wait in one queue, which answers one at a time."""

    free_s = 0.0

    def __init__(self, dead=()):
        self._dead = dead

    @contextmanager
    def handling(self, handler):
        self._handler = handler
        yield

    def send(self, agent, poll):
        if agent not in self._dead:
            at_s = SlowChannel.free_s = max(SlowChannel.free_s, monotonic()) + ANSWER_S
            times = {"received_s": at_s, "sent_s": at_s, "wall_zero_s": 0.0}
            status = Status(poll_id=poll.poll_id, boot_id="boot", **times)
            asyncio.get_running_loop().call_at(at_s, self._handler, agent, status)


@virtual
async def test_clocks_stay_sharp_however_many_feeders_start_at_once():
    pacer, clock = PollPacer(), SteadyClock(0.0)
    channels = [SlowChannel(dead=AGENTS), *(SlowChannel(dead=AGENTS[:1]) for _ in range(100))]
    rosters = [Roster(channel, AGENTS, 2.0, pacer, lambda *_: None) for channel in channels]
    nobody, *calls = await asyncio.gather(*(roster.call(clock) for roster in rosters))

    assert not nobody
    assert {len(present) for present in calls} == {15}
    assert max(each.clock.error_s for present in calls for each in present.values()) < 0.15
