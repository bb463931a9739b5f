"""The limits of a broker, found by trial on a topic that nobody acts on."""

import json
import math
import secrets
from dataclasses import dataclass

from orchestrator.errors import GridprobeError
from orchestrator.protocol.echo import Echo, Fate

SMALL_BYTES = 128
SIZE_PRECISION = 1.1
"""The search for a size limit ends when its bounds are within this ratio."""


class SurveyError(GridprobeError):
    """The broker went away, or hangs up on the smallest message."""


class CheckDeniedError(SurveyError):
    """Some brokers hang up on a client that writes where it may not."""


@dataclass(frozen=True)
class BrokerLimits:
    accepts_retained: bool = True
    max_bytes: int | None = None
    """The largest payload that passed, if a larger one did not."""


class Survey:
    """A series of test messages that finds a broker's size limit and retention.

    The broker may hang up on it, so give it a connection that nothing else depends on.
    """

    def __init__(self, echo: Echo, topic: str) -> None:
        self._echo = echo
        self._topic = topic

    async def reads_back(self) -> bool:
        """Whether this client may both write and read the topic."""
        fate = await self._best_of_two(SMALL_BYTES)
        if fate == "hung up" and await self._echo.connected():
            raise CheckDeniedError(f"the broker hangs up on any message to {self._topic}")
        if fate == "hung up":
            raise SurveyError("the broker cannot be reached")
        return fate == "echoed"

    async def limits(self, needed_bytes: int, *, reads_back: bool) -> BrokerLimits:
        """Without `reads_back`, it finds only the limits that the broker hangs up for."""
        accepts_retained = await self._best_of_two(SMALL_BYTES, retain=True) != "hung up"
        if accepts_retained:
            self._clear()
        passing = ("echoed",) if reads_back else ("echoed", "silent")
        if await self._best_of_two(needed_bytes) in passing:
            return BrokerLimits(accepts_retained)
        passed, failed = SMALL_BYTES, needed_bytes
        while failed > SIZE_PRECISION * passed:
            size_bytes = round(math.sqrt(passed * failed))
            if await self._try(size_bytes) in passing:
                passed = size_bytes
            else:
                failed = size_bytes
        return BrokerLimits(accepts_retained, max_bytes=passed)

    async def keeps_retained(self) -> bool:
        """Some brokers accept the flag, and keep nothing."""
        if await self._try(SMALL_BYTES, retain=True) != "echoed":
            return False
        kept = await self._echo.retained(self._topic)
        self._clear()
        return kept is not None

    async def _best_of_two(self, size_bytes: int, *, retain: bool = False) -> Fate:
        """One failure may be chance."""
        fate = await self._try(size_bytes, retain=retain)
        return fate if fate == "echoed" else await self._try(size_bytes, retain=retain)

    async def _try(self, size_bytes: int, *, retain: bool = False) -> Fate:
        if not await self._echo.connected():
            raise SurveyError("the broker cannot be reached")
        if size_bytes >= (self._echo.link.oversized_bytes or math.inf):
            return "hung up"  # it has twice, and the link would not send it
        marker = check_message(SMALL_BYTES) if size_bytes > SMALL_BYTES else None
        return await self._echo.send(
            self._topic, check_message(size_bytes), retain=retain, then=marker
        )

    def _clear(self) -> None:
        self._echo.link.send(self._topic, b"", retain=True)


def check_message(size_bytes: int) -> bytes:
    """JSON of just this size, and like no other."""
    fields = {"version": 1, "kind": "check", "id": secrets.token_hex(8), "padding": ""}
    padding = " " * (size_bytes - len(json.dumps(fields)))
    return json.dumps(fields | {"padding": padding}).encode()
