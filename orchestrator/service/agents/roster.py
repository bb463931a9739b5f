"""Which agents are there, what they can do, and what time they think it is."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from orchestrator.protocol import messages
from orchestrator.protocol.clock import SteadyClock
from orchestrator.service.agents.channel import Channel
from orchestrator.service.agents.clock_offset import ClockOffset
from orchestrator.service.agents.replies import ATTEMPTS, Replies

POLLS_AT_ONCE = 8  # while refining clocks: more would queue, and a queue widens the bounds
REFINE_S_PER_AGENT = 0.003
LONGEST_TURN_S = 0.25
MOST_AGENTS = 0.75  # so that a few dead ones do not hold up other feeders


@dataclass(frozen=True)
class Presence:
    """An agent's latest status, with its measured clock."""

    status: messages.Status
    clock: ClockOffset
    seen_at: float

    @property
    def ready_at(self) -> float:
        return self.seen_at + self.status.ready_in_s


class PollPacer:
    """A queue for the roll calls of a process's feeders, which all start at one instant.

    Their polls would otherwise queue at the broker, and every clock would look too uncertain to
    use. A turn lasts until most agents have answered, so the pace follows what the network can do.
    """

    def __init__(self) -> None:
        self._turn = asyncio.Lock()

    async def take_turn(self) -> asyncio.Future[None]:
        """The turn ends when the future is cancelled, or else by itself."""
        await self._turn.acquire()
        turn = asyncio.create_task(asyncio.sleep(LONGEST_TURN_S))
        turn.add_done_callback(lambda _: self._turn.release())
        return turn


class Roster:
    """One feeder's agents, as of their last roll call."""

    def __init__(
        self,
        channel: Channel,
        agents: Iterable[str],
        reply_timeout_s: float,
        pacer: PollPacer,
        on_change: Callable[[str, bool], None],
    ) -> None:
        self._channel = channel
        self._agents = tuple(agents)
        self._reply_timeout_s = reply_timeout_s
        self._pacer = pacer
        self._on_change = on_change
        self.epoch = 0
        self.online: set[str] = set()
        self.last_seen: dict[str, Presence] = {}

    async def call(self, clock: SteadyClock, aim_s: float | None = None) -> dict[str, Presence]:
        """Poll every agent. With `aim_s`, poll again those whose clock is less sure than that."""
        turn = await self._pacer.take_turn()
        call = _RollCall(self._channel, self._agents, clock, self.epoch, self._reply_timeout_s)

        def hear(agent: str, event: messages.Event) -> None:
            call.hear(agent, event)
            if len(call.present) >= MOST_AGENTS * len(self._agents):
                turn.cancel()

        with self._channel.handling(hear):
            await call.poll_everyone()
            if aim_s is not None:
                await call.refine_clocks(aim_s)
        self.last_seen |= call.present
        before, self.online = self.online, set(call.present)
        for agent in sorted(before ^ self.online):
            self._on_change(agent, agent in self.online)
        return {agent: call.present[agent] for agent in self._agents if agent in call.present}


class _RollCall:
    """One round of polls, which finds the agents that are online and measures their clocks."""

    def __init__(
        self,
        channel: Channel,
        agents: tuple[str, ...],
        clock: SteadyClock,
        epoch: int,
        reply_timeout_s: float,
    ) -> None:
        self._channel = channel
        self._clock = clock
        self._epoch = epoch
        self._reply_timeout_s = reply_timeout_s
        self._everyone: Replies[None] = Replies(agents)
        prefix = secrets.token_hex(6)
        self._poll_ids = (f"{prefix}-{number}" for number in count())
        self._asked: dict[tuple[str, str], tuple[float, Replies[None]]] = {}
        self.present: dict[str, Presence] = {}

    async def poll_everyone(self) -> None:
        await self._everyone.ask(
            lambda agent: self._poll(agent, self._everyone), self._reply_timeout_s
        )

    async def refine_clocks(self, aim_s: float) -> None:
        """The worst first, so that running out of time costs the least."""
        queue = sorted(self.present, key=lambda agent: self.present[agent].clock.error_s)

        async def work() -> None:
            while queue:
                await self._refine(queue.pop(), aim_s)

        with suppress(TimeoutError):
            async with asyncio.timeout(2 * self._reply_timeout_s + REFINE_S_PER_AGENT * len(queue)):
                await asyncio.gather(*(work() for _ in range(POLLS_AT_ONCE)))

    def hear(self, agent: str, event: messages.Event) -> None:
        if not isinstance(event, messages.Status) or (agent, event.poll_id) not in self._asked:
            return
        asked_at, answers = self._asked.pop((agent, event.poll_id))
        now = self._clock.now()
        offset = ClockOffset.of(event, asked_at=asked_at, answered_at=now)
        known = self.present.get(agent)
        if known and known.status.boot_id == event.boot_id:
            offset = known.clock.narrowed_by(offset)
        self.present[agent] = Presence(event, offset, now)
        answers.put(agent, None)

    async def _refine(self, agent: str, aim_s: float) -> None:
        for _ in range(ATTEMPTS):
            if self.present[agent].clock.error_s <= aim_s:
                return
            answer: Replies[None] = Replies([agent])
            self._poll(agent, answer)
            await answer.wait(self._reply_timeout_s)

    def _poll(self, agent: str, answers: Replies[None]) -> None:
        poll_id = next(self._poll_ids)
        self._asked[agent, poll_id] = self._clock.now(), answers
        self._channel.send(agent, messages.Poll(poll_id=poll_id, epoch=self._epoch))
