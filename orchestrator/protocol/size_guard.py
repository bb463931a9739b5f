"""A guard against a message so large that it ends one connection after another."""

from orchestrator.logs import get_logger
from orchestrator.protocol.clock import monotonic

LEAST_SUSPECT_BYTES = 400  # polls, commits and aborts are smaller, and are never held back
HOLD_S = 300.0


class SizeGuard:
    """A size limit, inferred when two connections in a row end on an unusually large message.

    MQTT 3.1.1 has no way for a broker to state its limit, or why it hung up.
    """

    def __init__(self) -> None:
        self._largest_accepted_bytes = 0
        self._suspect_bytes: int | None = None
        self._oversized_bytes: int | None = None
        self._held_until_s = 0.0

    @property
    def oversized_bytes(self) -> int | None:
        if self._oversized_bytes and monotonic() >= self._held_until_s:
            self._oversized_bytes = None  # the limit may have been raised
        return self._oversized_bytes

    def allows(self, size_bytes: int) -> bool:
        oversized_bytes = self.oversized_bytes
        return oversized_bytes is None or size_bytes < oversized_bytes

    def accepted(self, size_bytes: int) -> None:
        self._largest_accepted_bytes = max(self._largest_accepted_bytes, size_bytes)
        if self._suspect_bytes and size_bytes >= self._suspect_bytes:
            self._suspect_bytes = None

    def connection_lost(self, largest_unanswered_bytes: int) -> None:
        if largest_unanswered_bytes <= max(self._largest_accepted_bytes, LEAST_SUSPECT_BYTES):
            self.acquit()
            return
        if self._suspect_bytes:
            self._oversized_bytes = min(self._suspect_bytes, largest_unanswered_bytes)
            self._held_until_s = monotonic() + HOLD_S
            get_logger().warning(
                "messages_held_back",
                from_bytes=self._oversized_bytes,
                advice="The broker hangs up on messages this large. Raise its size limit.",
            )
        self._suspect_bytes = self._oversized_bytes or largest_unanswered_bytes

    def acquit(self) -> None:
        """The connection failed for another reason, and the broker may come back changed."""
        self._largest_accepted_bytes = 0
        self._suspect_bytes = self._oversized_bytes = None
