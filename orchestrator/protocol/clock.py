"""The two clocks. Durations use the event loop's; the wall clock only says what time it is."""

import asyncio
import gc
import math
from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

WallClock = Callable[[], float]
"""Seconds since 1970 in UTC, like `time.time`. It may be wrong, and it may jump."""

TICKS_PER_S = 1000  # an event loop waits no more finely

_alarms = WeakValueDictionary[tuple[asyncio.AbstractEventLoop, int], asyncio.Event]()


def monotonic() -> float:
    return asyncio.get_running_loop().time()


def sleep_until(monotonic_s: float) -> Awaitable[object]:
    """Sleepers due in one tick share a timer, so that the agents of a process wake together."""
    loop, tick = asyncio.get_running_loop(), math.ceil(monotonic_s * TICKS_PER_S)
    alarm = _alarms.get((loop, tick))
    if alarm is None:
        alarm = _alarms[loop, tick] = asyncio.Event()
        loop.call_at(tick / TICKS_PER_S, _ring, alarm)
    return alarm.wait()


def _ring(alarm: asyncio.Event) -> None:
    """Garbage collection takes milliseconds, so it waits until each sleeper has had its turn."""
    was_collecting = gc.isenabled()
    gc.disable()
    alarm.set()
    if was_collecting:
        asyncio.get_running_loop().call_soon(gc.enable)


class SteadyClock:
    """UTC that cannot jump: the monotonic clock, counted from the instant it read zero."""

    def __init__(self, zero_at: float) -> None:
        self.zero_at = zero_at

    @classmethod
    def set_by(cls, wall: WallClock) -> "SteadyClock":
        return cls(wall() - monotonic())

    def now(self) -> float:
        return self.zero_at + monotonic()

    def sleep_until(self, at: float) -> Awaitable[object]:
        return sleep_until(at - self.zero_at)

    def timeout_at(self, at: float) -> asyncio.Timeout:
        return asyncio.timeout_at(at - self.zero_at)
