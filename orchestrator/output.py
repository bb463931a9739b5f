"""Standard output and error behind queues, so that a reader who stops cannot stop the process."""

import io
import os
import stat
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from dataclasses import dataclass
from typing import TextIO

from orchestrator.logs import get_logger

MAX_QUEUED_BYTES = 32 * 1024 * 1024
WRITE_BYTES = 4096  # a pipe takes this much whole, and a slow reader's progress shows
UNREAD_S = 5.0
HURRIED_EXIT_S = 1.0
PATIENT_EXIT_S = 30.0


class QueuedStream(io.TextIOBase):
    """A text stream whose writes never block.

    A thread does the writing. When the queue is full, its oldest lines go, each one whole.
    """

    def __init__(self, name: str, stream: TextIO, max_bytes: int = MAX_QUEUED_BYTES) -> None:
        self.name = name
        self.dropped_lines = 0
        self._stream = stream
        self._max_bytes = max_bytes
        self._unflushed: list[str] = []
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._waiting_since_s: float | None = None
        self._changed = threading.Condition()
        threading.Thread(target=self._keep_writing, daemon=True).start()

    @property
    def encoding(self) -> str:  # type: ignore[override]
        return self._stream.encoding

    @property
    def unread_s(self) -> float:
        """For how long the reader has taken nothing of what is waiting."""
        since_s = self._waiting_since_s
        return 0.0 if since_s is None else time.monotonic() - since_s

    def fileno(self) -> int:
        return self._stream.fileno()

    def isatty(self) -> bool:
        return self._stream.isatty()

    def write(self, text: str) -> int:
        if not isinstance(text, str):  # by which click tells text streams from binary ones
            raise TypeError("write() takes text")
        with self._changed:
            self._unflushed.append(text)
            if text.endswith("\n"):
                self.flush()
        return len(text)

    def flush(self) -> None:
        with self._changed:
            content = "".join(self._unflushed).encode(self.encoding, "backslashreplace")
            self._unflushed.clear()
            if not content:
                return
            self._queue.append(content)
            self._queued_bytes += len(content)
            while self._queued_bytes > self._max_bytes and len(self._queue) > 1:
                self.dropped_lines += self._take().count(b"\n")
            self._waiting_since_s = self._waiting_since_s or time.monotonic()
            self._changed.notify_all()

    def drain(self, most_unread_s: float) -> bool:
        """Wait for as long as the reader makes progress. False if it stopped short."""
        self.flush()
        began_s = time.monotonic()
        with self._changed:
            while self._waiting_since_s is not None:
                if min(self.unread_s, time.monotonic() - began_s) > most_unread_s:
                    return False
                self._changed.wait(0.1)
        return True

    def _take(self) -> bytes:
        content = self._queue.popleft()
        self._queued_bytes -= len(content)
        return content

    def _keep_writing(self) -> None:
        """Straight to the descriptor: a thread stuck inside a file's lock would crash the exit."""
        while True:
            with self._changed:
                while not self._queue:
                    self._waiting_since_s = None
                    self._changed.notify_all()
                    self._changed.wait()
                rest = memoryview(self._take())
            with suppress(OSError, ValueError):  # the reader has gone for good
                while rest:
                    rest = rest[self._write_some(rest) :]

    def _write_some(self, content: memoryview) -> int:
        try:
            written = os.write(self.fileno(), content[:WRITE_BYTES])
        except BlockingIOError:  # another process has made the shared descriptor non-blocking
            time.sleep(0.05)
            return 0
        self._waiting_since_s = time.monotonic()
        return written


@dataclass
class Output:
    wait_for_readers: bool = False
    """At the end, as a command that has run its course should. One told to stop should not."""


_queued: list[QueuedStream] = []


def unread_outputs() -> list[str]:
    """In words, each stream whose reader has stopped."""
    return [
        f"{stream.name}, for {stream.unread_s:.0f} s, with {stream.dropped_lines} lines dropped"
        for stream in _queued
        if stream.unread_s > UNREAD_S
    ]


@contextmanager
def queued_output() -> Iterator[Output]:
    """A file is still written at once: it has no reader to wait for, and a crash loses nothing."""
    output = Output()
    with ExitStack() as stack:
        if _has_reader(sys.stderr):
            errors = stack.enter_context(_queueing("standard error", sys.stderr, output))
            stack.enter_context(redirect_stderr(errors))
        if _has_reader(sys.stdout):
            results = stack.enter_context(_queueing("standard output", sys.stdout, output))
            stack.enter_context(redirect_stdout(results))
        yield output


@contextmanager
def _queueing(name: str, stream: TextIO, output: Output) -> Iterator[QueuedStream]:
    with suppress(OSError):
        stream.flush()
    _queued.append(queued := QueuedStream(name, stream))
    try:
        yield queued
    finally:
        _queued.remove(queued)
        drained = queued.drain(PATIENT_EXIT_S if output.wait_for_readers else HURRIED_EXIT_S)
        if (queued.dropped_lines or not drained) and stream is not sys.stderr:
            get_logger().warning(
                "output_dropped",
                advice="Its reader did not keep up. `gridprobe history` has every cycle.",
            )


def _has_reader(stream: TextIO | None) -> bool:
    try:
        return stream is not None and not stat.S_ISREG(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError):  # it is in memory
        return False
