"""The two clocks. Durations use the event loop's; the wall clock only says what time it is."""

import asyncio
from collections.abc import Callable

WallClock = Callable[[], float]
"""Seconds since 1970 in UTC, like `time.time`. It may be wrong, and it may jump."""


def monotonic() -> float:
    return asyncio.get_running_loop().time()


async def sleep_until(monotonic_s: float) -> None:
    await asyncio.sleep(monotonic_s - monotonic())


class SteadyClock:
    """UTC that cannot jump: the monotonic clock, counted from the instant it read zero."""

    def __init__(self, zero_at: float) -> None:
        self.zero_at = zero_at

    @classmethod
    def set_by(cls, wall: WallClock) -> "SteadyClock":
        return cls(wall() - monotonic())

    def now(self) -> float:
        return self.zero_at + monotonic()

    async def sleep_until(self, at: float) -> None:
        await sleep_until(at - self.zero_at)

    def timeout_at(self, at: float) -> asyncio.Timeout:
        return asyncio.timeout_at(at - self.zero_at)
