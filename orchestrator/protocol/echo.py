"""Proof that the broker passes a message on: the sender, as a subscriber, gets it back.

A broker's acknowledgement proves nothing. It also comes for a message that is over the size limit,
or that the ACL denies.
"""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from orchestrator.protocol.link import Delivery, Link

RECONNECT_S = 3.0

Fate = Literal["echoed", "silent", "hung up"]


class Echo:
    """A publisher that waits for its own message to come back.

    Give `hear` what the link's subscriptions bring, and call `on_connect` at each connection.
    """

    def __init__(self, link: Link, timeout_s: float) -> None:
        self.link = link
        self.timeout_s = timeout_s
        self.connections = 0
        self.has_heard = False
        """Whether the broker has let this client read anything."""
        self._inboxes: list[list[Delivery]] = []
        self._news = asyncio.Event()

    def hear(self, delivery: Delivery) -> None:
        self.has_heard = True
        for inbox in self._inboxes:
            inbox.append(delivery)
        self._news.set()

    def on_connect(self) -> None:
        self.connections += 1
        self._news.set()

    async def connected(self) -> bool:
        """Wait a little for the link, which the broker may just have hung up on."""
        if not (self.link.connected and self.connections):
            before = self.connections
            await self._until(lambda: self.connections > before, RECONNECT_S + self.timeout_s)
        return self.link.connected and self.connections > 0

    async def send(
        self, topic: str, payload: bytes, *, retain: bool = False, then: bytes | None = None
    ) -> Fate:
        """A topic keeps its order, so the echo of a small message sent `then` ends the wait."""
        connection = self.connections
        with self._collecting() as inbox:

            def heard(*wanted: bytes | None) -> bool:
                return any(d.topic == topic and d.payload in wanted for d in inbox)

            self.link.send(topic, payload, retain=retain)
            if then:
                self.link.send(topic, then)
            await self._until(
                lambda: heard(payload, then) or self.connections != connection, self.timeout_s
            )
            if heard(payload):
                return "echoed"
        return "silent" if self.link.connected and self.connections == connection else "hung up"

    async def retained(self, topic: str) -> bytes | None:
        """What a client that subscribed now would be given."""
        connection = self.connections
        with self._collecting() as inbox:

            def kept() -> bytes | None:
                return next((d.payload for d in inbox if d.retained and d.topic == topic), None)

            self.link.recall(topic)
            await self._until(
                lambda: kept() is not None or self.connections != connection, self.timeout_s
            )
            return kept()

    @contextmanager
    def _collecting(self) -> Iterator[list[Delivery]]:
        inbox: list[Delivery] = []
        self._inboxes.append(inbox)
        try:
            yield inbox
        finally:
            self._inboxes = [other for other in self._inboxes if other is not inbox]

    async def _until(self, condition: Callable[[], bool], most_s: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(most_s):
                while not condition():
                    self._news.clear()
                    await self._news.wait()
