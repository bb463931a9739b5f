"""A link that loses, delays, repeats and cuts off what passes over another."""

import asyncio
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from orchestrator.protocol.link import Delivery, Link
from simulators.faults.host import Duplication, Latency, Loss, NetworkFault, Partition


class FaultyLink(Link):
    """A link under the network faults in `faults`, which its owner may change at any time."""

    def __init__(self, inner: Link, faults: list[NetworkFault], rng: random.Random) -> None:
        super().__init__()
        self._inner = inner
        self._faults = faults
        self._rng = rng
        self._severed = False

    @property
    def connected(self) -> bool:
        partitioned = any(isinstance(fault, Partition) for fault in self._faults)
        return self._inner.connected and not (partitioned or self._severed)

    def sever(self) -> None:
        """For good. What was already sent still arrives."""
        self._severed = True

    def reconnect(self) -> None:
        for pattern in list(self._listeners):
            self._subscribed(pattern)

    @contextmanager
    def listening(
        self,
        pattern: str,
        on_message: Callable[[Delivery], None],
        on_connect: Callable[[], None] = lambda: None,
    ) -> Iterator[None]:
        with (
            super().listening(pattern, on_message, on_connect),
            self._inner.listening(pattern, self._receive, lambda: self._subscribed(pattern)),
        ):
            yield

    def send(self, topic: str, payload: bytes, *, retain: bool = False) -> None:
        self._pass_on(lambda: self._inner.send(topic, payload, retain=retain))

    def _subscribe(self, pattern: str) -> None:
        """The inner link does."""

    def _receive(self, delivery: Delivery) -> None:
        self._pass_on(lambda: self._deliver(delivery) if self.connected else None)

    def _pass_on(self, arrive: Callable[[], None]) -> None:
        for delay_s in self._delays_s() if self.connected else ():
            if delay_s:
                asyncio.get_running_loop().call_later(delay_s, arrive)
            else:
                arrive()

    def _delays_s(self) -> list[float]:
        """One for each copy that gets through."""
        delays_s = [0.0]
        for fault in self._faults:
            match fault:
                case Loss() if self._rng.random() < fault.share:
                    return []
                case Latency():
                    extra_s = fault.delay_s + self._rng.uniform(0, fault.jitter_s)
                    delays_s = [delay_s + extra_s for delay_s in delays_s]
                case Duplication() if self._rng.random() < fault.share:
                    delays_s.append(delays_s[0] + self._rng.uniform(0, fault.within_s))
        return delays_s
