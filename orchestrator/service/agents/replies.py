"""The replies of many agents to one request, with retries for those that stay silent."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Generic, TypeVar

from orchestrator.protocol.clock import monotonic

ATTEMPTS = 3
QUEUE_S_PER_AGENT = 0.001  # a large fleet's earlier messages may still be queued ahead of ours

T = TypeVar("T")


class Replies(Generic[T]):
    """The first reply from each of some agents. Later ones change nothing."""

    def __init__(self, agents: Iterable[str]) -> None:
        self.received: dict[str, T] = {}
        self.missing = dict.fromkeys(agents)
        self._all_in = asyncio.Event()
        self._last_heard_s = 0.0

    def put(self, agent: str, reply: T) -> None:
        if agent in self.missing:
            del self.missing[agent]
            self.received[agent] = reply
            self._last_heard_s = monotonic()
            if not self.missing:
                self._all_in.set()

    async def wait(self, timeout_s: float) -> None:
        """Until all have replied, or none has for `timeout_s`."""
        timeout_s = max(timeout_s, QUEUE_S_PER_AGENT * (len(self.missing) + len(self.received)))
        self._last_heard_s = monotonic()
        while self.missing:
            heard_s = self._last_heard_s
            with suppress(TimeoutError):
                async with asyncio.timeout_at(heard_s + timeout_s):
                    await self._all_in.wait()
            if self._last_heard_s == heard_s:
                return

    async def ask(self, send: Callable[[str], None], timeout_s: float) -> None:
        """Ask each agent, and those that stay silent again.

        A broker with a short queue passes only the start of each burst. So a round that brings
        some replies is followed sooner by the next, and is never the last.
        """
        quarters_left, replied = 4 * ATTEMPTS, False
        while self.missing and (quarters_left > 0 or replied):
            asked = list(self.missing)
            for agent in asked:
                send(agent)
            await self.wait(timeout_s / 4)
            quarters_left -= 1
            if len(self.missing) == len(asked) and quarters_left > 0:
                quarters = min(3, quarters_left)
                await self.wait(quarters * timeout_s / 4)
                quarters_left -= quarters
            replied = len(self.missing) < len(asked)
