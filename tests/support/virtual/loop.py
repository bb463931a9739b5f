"""An event loop that jumps to its next timer instead of waiting for it."""

import asyncio
import functools
import selectors
from datetime import UTC, datetime
from unittest import mock

THREAD_S = 0.002
"""Work handed to a thread starts this much later, and its result takes as long to come back."""


class _Jumping(selectors.SelectSelector):
    now_s = 0.0

    def select(self, timeout=None):
        if timeout is None:
            raise RuntimeError("every task is waiting, and no timer is set")
        self.now_s += timeout
        return []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self):
        self._jumping = _Jumping()
        super().__init__(self._jumping)

    def time(self):
        return self._jumping.now_s

    def stall(self, seconds):
        """As if the process had been frozen."""
        self._jumping.now_s += seconds

    def run_in_executor(self, executor, function, *arguments):
        future = self.create_future()

        def settle(setter, value):
            if not future.done():
                setter(value)

        def work():  # like a thread, it runs even if nobody waits for it any more
            try:
                self.call_later(THREAD_S, settle, future.set_result, function(*arguments))
            except Exception as error:
                self.call_later(THREAD_S, settle, future.set_exception, error)

        self.call_later(THREAD_S, work)
        return future

    def _write_to_self(self):
        """There are no other threads to be woken by."""


def virtual(test):
    """Run an async test on virtual time."""

    @functools.wraps(test)
    def run(*arguments, **fixtures):
        run_virtually(test(*arguments, **fixtures))

    return run


def run_virtually(main):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main)


def wall_clock(start):
    """A wall clock that reads `start` when the virtual loop begins."""
    return lambda: start.timestamp() + asyncio.get_running_loop().time()


def scheduler_on(clock):
    """APScheduler reads the time from `datetime.now`, and offers no other way in."""

    class Injected(datetime):
        @classmethod
        def now(cls, tz=UTC):
            return datetime.fromtimestamp(clock(), tz)

    return mock.patch("apscheduler.schedulers.base.datetime", Injected)
