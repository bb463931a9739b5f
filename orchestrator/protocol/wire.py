"""Bytes to messages and back, under limits that make a bad message cheap to refuse."""

from typing import Annotated, Literal, TypeVar

from pydantic import Field, TypeAdapter, ValidationError

from orchestrator.errors import GridprobeError
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import MAX_TEXT, Command, Event, Message

MAX_MESSAGE_BYTES = 128 * 1024
RATE_PER_S = 20.0
BURST = 50.0

T = TypeVar("T")

COMMANDS: TypeAdapter[Command] = TypeAdapter(Annotated[Command, Field(discriminator="kind")])
EVENTS: TypeAdapter[Event] = TypeAdapter(Annotated[Event, Field(discriminator="kind")])


class BadMessageError(GridprobeError):
    def __init__(self, cause: Literal["oversized", "malformed"], detail: str) -> None:
        super().__init__(clip(detail))
        self.cause = cause


def encode(message: Message) -> bytes:
    return message.model_dump_json().encode()


def decode(schema: TypeAdapter[T], payload: bytes, max_bytes: int = MAX_MESSAGE_BYTES) -> T:
    if len(payload) > max_bytes:
        raise BadMessageError("oversized", f"{len(payload)} bytes, over the limit of {max_bytes}")
    try:
        return schema.validate_json(payload, strict=True)
    except ValidationError as error:
        first = error.errors(include_url=False, include_input=False)[0]
        place = ".".join(map(str, first["loc"])) or "message"
        raise BadMessageError("malformed", f"{place}: {first['msg']}") from None


def clip(text: object) -> str:
    """Shorten an error so that it fits a message's text field."""
    return (str(text) or type(text).__name__)[:MAX_TEXT]


class RateLimit:
    """A token bucket, for work that a message causes: a device read, a write, a line of log."""

    def __init__(self, per_s: float = RATE_PER_S, burst: float = BURST) -> None:
        self._per_s = per_s
        self._burst = burst
        self._tokens = burst
        self._filled_s = 0.0

    def allows(self) -> bool:
        now_s = monotonic()
        self._tokens = min(self._burst, self._tokens + (now_s - self._filled_s) * self._per_s)
        self._filled_s = now_s
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True
