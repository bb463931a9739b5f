"""What a protocol provides: points that are read and written by name, in their own units."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Snapshot:
    """Points that were read together."""

    values: Mapping[str, float]
    steps: Mapping[str, float]
    """What one count of each point is worth. A floating-point one has none."""

    def __getitem__(self, name: str | None) -> float | None:
        """None for a point that the device lacks, or does not vouch for."""
        return self.values.get(name) if name else None

    def differing(self, wanted: Mapping[str, float]) -> dict[str, float]:
        """Those of `wanted` that the device does not hold, to within its rounding."""
        return {
            name: value
            for name, value in wanted.items()
            if (actual := self[name]) is None
            or abs(actual - value) > max(0.51 * self.steps.get(name, 0), 1e-6 * abs(value))
        }


class Points(Protocol):
    """A device's points, read and written by name."""

    name: str
    """The device's address, for messages."""

    async def read(self, names: Iterable[str]) -> Snapshot: ...

    async def write(self, present: Snapshot, values: Mapping[str, float]) -> None:
        """`present` is a fresh read of these points, since their scales may change."""


async def cancellably(call: Awaitable[T]) -> T:
    """On Python 3.11, `wait_for` loses a cancellation that meets an answer: an abort, or SIGTERM.

    Both protocols' libraries use it.
    """
    task = asyncio.current_task()
    assert task
    before = task.cancelling()
    try:
        return await call
    finally:
        if task.cancelling() > before:
            raise asyncio.CancelledError
