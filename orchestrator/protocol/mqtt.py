"""The link over a real broker. It reconnects for ever, and subscribes again each time."""

import asyncio
import logging
import math
import random
import secrets
import socket
from collections import deque
from collections.abc import Coroutine
from contextlib import suppress
from itertools import count
from typing import Self

import aiomqtt
from paho.mqtt.reasoncodes import ReasonCode

from orchestrator.logs import get_logger
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.link import Delivery, Link
from orchestrator.protocol.size_guard import SizeGuard

KEEPALIVE_S = 15
TIMEOUT_S = 10.0
FIRST_RETRY_S, LAST_RETRY_S = 0.2, 3.0
LOG_EVERY = 10  # failed attempts
FLUSH_S = 2.0
MAX_IN_FLIGHT = 20  # aiomqtt's cost for each call grows with the number of calls pending
MAX_OUTBOX = 100_000
SUBSCRIBE_BATCH = 8  # AWS IoT Core closes the connection at more
SUBSCRIBE_AGAIN_S = 10.0  # after a refusal

_client_log = logging.getLogger("gridprobe.mqtt")
_client_log.setLevel(logging.CRITICAL)  # what matters reaches us as an exception


class MqttLink(Link):
    """A connection to an MQTT broker, which reconnects by itself.

    Use as `async with`. Entering does not wait for the broker; leaving flushes the outbox.
    """

    def __init__(self, broker: Broker, *, pilot: "MqttLink | None" = None) -> None:
        """With a `pilot`, it tries to connect only while that link is connected."""
        super().__init__()
        self._broker = broker
        self._pilot = pilot
        self._up = asyncio.Event()
        self._size_guard = SizeGuard()
        self._log = get_logger(broker=broker.url)
        self._session: _Session | None = None
        self._attempts = 1  # since the last connection
        self.failure: str | None = None
        """Why the last connection ended, or could not be made."""

    @property
    def connected(self) -> bool:
        return self._session is not None

    @property
    def oversized_bytes(self) -> int | None:
        return self._size_guard.oversized_bytes

    def separate(self) -> "MqttLink":
        """An absent broker then ties up one thread and one line of the log, not hundreds."""
        return MqttLink(self._broker, pilot=self._pilot or self)

    async def __aenter__(self) -> Self:
        self._keeper = asyncio.create_task(self._keep_connected())
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._session:
            await self._session.flush()
        while not self._keeper.done():  # aiomqtt can swallow a cancellation that meets a reply
            self._keeper.cancel()
            await asyncio.wait([self._keeper], timeout=FLUSH_S)

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        if self._session and (retain or self._size_guard.allows(len(payload))):
            self._session.publish(Delivery(topic, payload, retain))

    def recall(self, pattern: str) -> None:
        if self._session:
            self._session.recall(pattern)

    def _subscribe(self, pattern: str) -> None:
        if self._session:
            self._session.subscribe(pattern)

    async def _keep_connected(self) -> None:
        while True:
            if self._pilot:
                await self._pilot._up.wait()
            try:
                await self._serve_one_connection()
            except (aiomqtt.MqttError, OSError) as error:
                self.failure = str(error.__cause__ or error) or "it stopped answering"
                if self._attempts or isinstance(error, TimeoutError):
                    self._size_guard.acquit()
                self._log_failure(self.failure)
            self._attempts += 1
            wait_s = min(FIRST_RETRY_S * 2 ** min(self._attempts - 1, 10), LAST_RETRY_S)
            await asyncio.sleep(wait_s * random.uniform(0.5, 1))

    def _log_failure(self, cause: str) -> None:
        """Where there is a pilot, it has said so already if the broker is down."""
        if self._attempts == 0 and self._pilot:
            self._log.debug("broker_lost", cause=cause)
        elif self._attempts == 0:
            self._log.warning("broker_lost", cause=cause)
        elif self._attempts % LOG_EVERY == (2 if self._pilot else 1):
            self._log.warning(
                "broker_unreachable",
                cause=cause,
                attempts=self._attempts,
                advice="Cannot connect; retrying. Check the broker, its URL and the credentials.",
            )

    async def _serve_one_connection(self) -> None:
        async with self._new_client() as client:
            self._session = session = _Session(self, client)
            self._attempts = 0
            self._up.set()
            (self._log.debug if self._pilot else self._log.info)("broker_connected")
            try:
                for pattern in self._listeners:
                    session.subscribe(pattern)
                await session.run()
            finally:
                self._session = None
                self._up.clear()
                self._size_guard.connection_lost(max(session.unanswered_bytes.values(), default=0))
                session.close()

    def _note_subscription(self, pattern: str, *, granted: bool) -> None:
        if granted:
            self.refused_patterns.discard(pattern)
        elif pattern in self._listeners and pattern not in self.refused_patterns:
            self.refused_patterns.add(pattern)
            self._log.error(
                "subscription_refused",
                topic=pattern,
                advice="Nothing on this topic is heard. Let this client read it at the broker.",
            )

    def _new_client(self) -> aiomqtt.Client:
        deliver = self._deliver

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """Hands each message on as it is read, so that a flood cannot build a backlog."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(Delivery(item.topic.value, item.payload, bool(item.retain)))

        return aiomqtt.Client(
            self._broker.host,
            self._broker.port,
            username=self._broker.username,
            password=self._broker.password,
            tls_context=self._broker.tls,
            # Whoever connects with a client's id throws that client off, so it is unguessable.
            identifier=f"gridprobe{secrets.token_hex(7)}",
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            queue_type=Unqueued,
            max_inflight_messages=MAX_IN_FLIGHT,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            logger=_client_log,
        )


class _Session:
    """The outgoing work of one connection, which is dropped with it."""

    def __init__(self, link: MqttLink, client: aiomqtt.Client) -> None:
        self._link = link
        self._client = client
        self._outbox: deque[Delivery] = deque(maxlen=MAX_OUTBOX)
        self._patterns: list[str] = []
        self._publishers = 0
        self._serials = count()
        self.unanswered_bytes: dict[int, int] = {}
        """The size of each unretained message that the broker has yet to acknowledge."""
        self._tasks: set[asyncio.Task[None]] = set()
        self._failure: asyncio.Queue[BaseException] = asyncio.Queue()

    async def run(self) -> None:
        """Raise once the connection is lost, or the broker has stopped answering."""
        watchers = [asyncio.create_task(job) for job in (self._watch(), self._retry_refused())]
        for watcher in watchers:
            watcher.add_done_callback(self._finished)
        try:
            raise await self._failure.get()
        finally:
            for watcher in watchers:
                watcher.cancel()

    def publish(self, delivery: Delivery) -> None:
        self._outbox.append(delivery)
        if self._publishers < MAX_IN_FLIGHT:
            self._publishers += 1
            self._start(self._drain_outbox())

    def subscribe(self, pattern: str) -> None:
        if not self._patterns:
            self._start(self._subscribe_pending())
        self._patterns.append(pattern)

    def recall(self, pattern: str) -> None:
        self._start(self._subscribe_afresh(pattern))

    async def flush(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=FLUSH_S)

    def close(self) -> None:
        self._outbox.clear()
        for task in self._tasks:
            task.cancel()

    async def _watch(self) -> None:
        await anext(self._client.messages)  # never yields, since nothing is queued

    async def _drain_outbox(self) -> None:
        while self._outbox:
            item, serial = self._outbox.popleft(), next(self._serials)
            self.unanswered_bytes[serial] = 0 if item.retained else len(item.payload)
            async with asyncio.timeout(TIMEOUT_S):  # aiomqtt's own costs a task for each message
                await self._client.publish(
                    item.topic, item.payload, qos=1, retain=item.retained, timeout=math.inf
                )
            self._link._size_guard.accepted(self.unanswered_bytes.pop(serial))
        self._publishers -= 1

    async def _subscribe_pending(self) -> None:
        patterns, self._patterns = self._patterns, []
        for first in range(0, len(patterns), SUBSCRIBE_BATCH):
            await self._subscribe_batch(patterns[first : first + SUBSCRIBE_BATCH], announce=True)

    async def _subscribe_batch(self, patterns: list[str], *, announce: bool) -> None:
        codes = await self._client.subscribe([(pattern, 1) for pattern in patterns])
        for pattern, code in zip(patterns, codes, strict=False):
            granted = isinstance(code, ReasonCode) and not code.is_failure
            relented = granted and pattern in self._link.refused_patterns
            self._link._note_subscription(pattern, granted=granted)
            if announce or relented:
                self._link._subscribed(pattern)

    async def _subscribe_afresh(self, pattern: str) -> None:
        """Some brokers send their retained messages only to a subscription that is new."""
        await self._client.unsubscribe(pattern)
        await self._subscribe_batch([pattern], announce=False)

    async def _retry_refused(self) -> None:
        """A broker's permissions can change while we stay connected."""
        while True:
            await asyncio.sleep(SUBSCRIBE_AGAIN_S)
            for pattern in list(self._link.refused_patterns):
                await self._subscribe_batch([pattern], announce=False)

    def _start(self, work: Coroutine[None, None, None]) -> None:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._finished)

    def _finished(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        with suppress(asyncio.CancelledError):
            if error := task.exception():
                self._failure.put_nowait(error)
