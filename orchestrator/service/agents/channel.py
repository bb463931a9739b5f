"""The service's side of one feeder's topics. Nothing gets further in without being checked here."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager

from orchestrator.logs import Logger
from orchestrator.protocol import messages, topics, wire
from orchestrator.protocol.link import Delivery, Link

Handler = Callable[[str, messages.Event], None]


class Channel:
    """One feeder's commands and events over MQTT. Only valid messages of its agents get through."""

    def __init__(self, feeder: str, agents: Collection[str], link: Link, log: Logger) -> None:
        self.feeder = feeder
        self.link = link
        self._topics = {agent: topics.commands(feeder, agent) for agent in agents}
        self._log = log
        self._handlers: list[Handler] = []
        self._limits: defaultdict[tuple[str, str], wire.RateLimit] = defaultdict(wire.RateLimit)
        self._log_limit = wire.RateLimit(per_s=0.1, burst=10)
        self.refused: Counter[str] = Counter()
        """How many messages were refused, by cause."""

    @property
    def obstacle(self) -> str | None:
        """Why no agent can be heard, if that is so."""
        if not self.link.connected:
            return "the broker cannot be reached"
        if (events := topics.all_events(self.feeder)) in self.link.refused_patterns:
            return f"the broker refuses the subscription to {events}"
        return None

    def send(self, agent: str, command: messages.Command) -> None:
        self.link.send(self._topics[agent], wire.encode(command))

    @contextmanager
    def open(self, on_connect: Callable[[], None]) -> Iterator[None]:
        with self.link.listening(topics.all_events(self.feeder), self._receive, on_connect):
            yield

    @contextmanager
    def handling(self, handler: Handler) -> Iterator[None]:
        """Pass each well-formed message from the campaign's agents to `handler`."""
        self._handlers.append(handler)
        try:
            yield
        finally:
            self._handlers.remove(handler)

    def admits(self, sender: str, work: str) -> bool:
        """Ration work that nobody asked for. Awaited answers are never rationed, so a flood
        cannot crowd them out."""
        if self._limits[sender, work].allows():
            return True
        self.refuse(sender, "flooding", f"over {wire.RATE_PER_S:g} a second of: {work}")
        return False

    def refuse(self, sender: str, cause: str, detail: str) -> None:
        self.refused[cause] += 1
        if self._log_limit.allows():
            self._log.warning(
                "message_refused",
                agent=wire.clip(sender),
                cause=cause,
                detail=wire.clip(detail),
                count=self.refused[cause],
            )

    def _receive(self, delivery: Delivery) -> None:
        agent = topics.sender(delivery.topic)
        if agent not in self._topics:
            self.refuse(agent, "unknown_agent", "the campaign has no such device")
            return
        if delivery.retained:
            self.refuse(agent, "retained", "a message kept by the broker is never fresh")
            return
        try:
            event = wire.decode(wire.EVENTS, delivery.payload)
        except wire.BadMessageError as error:
            self.refuse(agent, error.cause, str(error))
            return
        for handler in self._handlers:
            handler(agent, event)
