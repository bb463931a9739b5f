"""Which agents are there, what they can do, and what time they think it is."""

import asyncio
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

from orchestrator.protocol import messages
from orchestrator.protocol.clock import SteadyClock, monotonic, sleep_until
from orchestrator.service.answers import ATTEMPTS, Answers
from orchestrator.service.channel import Channel
from orchestrator.service.clock_fix import ClockFix

POLLS_AT_ONCE = 8  # while refining clocks: more would queue, and a queue widens the bounds
REFINE_S_PER_AGENT = 0.003
PACE_S_PER_AGENT = 0.003
MOST_PACE_S = 0.25


@dataclass(frozen=True)
class Presence:
    status: messages.Status
    clock: ClockFix
    seen_at: float

    @property
    def ready_at(self) -> float:
        return self.seen_at + self.status.ready_in_s


class Pace:
    """Spaces out the roll calls of a process's feeders, which would all start at one instant.

    Their polls would then queue, and every clock would look too unsure to use.
    """

    def __init__(self) -> None:
        self._free_s = float("-inf")
        self._last: str | None = None

    async def wait(self, feeder: str, agents: int) -> None:
        start_s = max(monotonic(), self._free_s)
        if feeder == self._last and self._free_s <= monotonic() + MOST_PACE_S:
            start_s = monotonic()  # nobody is in the queue but the feeder itself
        self._free_s, self._last = start_s + min(MOST_PACE_S, agents * PACE_S_PER_AGENT), feeder
        if start_s > monotonic():
            await sleep_until(start_s)


class Roster:
    def __init__(
        self,
        channel: Channel,
        agents: Iterable[str],
        patience_s: float,
        pace: Pace,
        on_change: Callable[[str, bool], None],
    ) -> None:
        self._channel = channel
        self._agents = tuple(agents)
        self._patience_s = patience_s
        self._pace = pace
        self._on_change = on_change
        self.epoch = 0
        self.online: set[str] = set()
        self.last_seen: dict[str, Presence] = {}

    async def call(self, clock: SteadyClock, aim_s: float | None = None) -> dict[str, Presence]:
        """Poll every agent. With `aim_s`, poll again those whose clock is less sure than that."""
        await self._pace.wait(self._channel.feeder, len(self._agents))
        call = _RollCall(self._channel, self._agents, clock, self.epoch, self._patience_s)
        with self._channel.handling(call.hear):
            await call.poll_everyone()
            if aim_s is not None:
                await call.refine_clocks(aim_s)
        self.last_seen |= call.present
        before, self.online = self.online, set(call.present)
        for agent in sorted(before ^ self.online):
            self._on_change(agent, agent in self.online)
        return {agent: call.present[agent] for agent in self._agents if agent in call.present}


class _RollCall:
    def __init__(
        self,
        channel: Channel,
        agents: tuple[str, ...],
        clock: SteadyClock,
        epoch: int,
        patience_s: float,
    ) -> None:
        self._channel = channel
        self._clock = clock
        self._epoch = epoch
        self._patience_s = patience_s
        self._everyone: Answers[None] = Answers(agents)
        prefix = secrets.token_hex(6)
        self._poll_ids = (f"{prefix}-{number}" for number in count())
        self._asked: dict[tuple[str, str], tuple[float, Answers[None]]] = {}
        self.present: dict[str, Presence] = {}

    async def poll_everyone(self) -> None:
        await self._everyone.ask(lambda agent: self._poll(agent, self._everyone), self._patience_s)

    async def refine_clocks(self, aim_s: float) -> None:
        """The worst first, so that running out of time costs the least."""
        queue = sorted(self.present, key=lambda agent: self.present[agent].clock.error_s)

        async def work() -> None:
            while queue:
                await self._refine(queue.pop(), aim_s)

        with suppress(TimeoutError):
            async with asyncio.timeout(2 * self._patience_s + REFINE_S_PER_AGENT * len(queue)):
                await asyncio.gather(*(work() for _ in range(POLLS_AT_ONCE)))

    def hear(self, agent: str, event: messages.Event) -> None:
        if not isinstance(event, messages.Status) or (agent, event.poll_id) not in self._asked:
            return
        asked_at, answers = self._asked.pop((agent, event.poll_id))
        now = self._clock.now()
        fix = ClockFix.of(event, asked_at=asked_at, answered_at=now)
        known = self.present.get(agent)
        if known and known.status.boot_id == event.boot_id:
            fix = known.clock.narrowed_by(fix)
        self.present[agent] = Presence(event, fix, now)
        answers.put(agent, None)

    async def _refine(self, agent: str, aim_s: float) -> None:
        for _ in range(ATTEMPTS):
            if self.present[agent].clock.error_s <= aim_s:
                return
            answer: Answers[None] = Answers([agent])
            self._poll(agent, answer)
            await answer.wait(self._patience_s)

    def _poll(self, agent: str, answers: Answers[None]) -> None:
        poll_id = next(self._poll_ids)
        self._asked[agent, poll_id] = self._clock.now(), answers
        self._channel.send(agent, messages.Poll(poll_id=poll_id, epoch=self._epoch))
