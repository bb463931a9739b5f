"""Child processes that a test can watch, kill and start again."""

import asyncio
import json
import random
import socket
import subprocess
import time
from contextlib import ExitStack, suppress

from tests.support import ROOT

TIMEOUT_S = 120
POLL_S = 0.01


def wait_until(condition, what):
    deadline = time.monotonic() + TIMEOUT_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(POLL_S)
    return value


async def until(condition, what):
    """The same, with the event loop running."""
    deadline = time.monotonic() + TIMEOUT_S
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(POLL_S)
    return value


def free_ports(count):
    """The first of a run of free loopback ports, below those that the system hands out itself."""
    while True:
        first = random.randrange(10_000, 30_000)
        with suppress(OSError), ExitStack() as stack:
            for port in range(first, first + count):
                stack.enter_context(socket.socket()).bind(("127.0.0.1", port))
            return first


def json_lines(text):
    """Those that are whole: the writer may be in the middle of the last."""
    return [json.loads(line) for line in text.split("\n")[:-1] if line.startswith("{")]


class Process:
    """Its output goes to two files named after `stem`, afresh at each start."""

    def __init__(self, stem, *command, cwd=ROOT):
        self._out, self._err = stem.with_suffix(".out"), stem.with_suffix(".err")
        self._command = [str(word) for word in command]
        self._cwd = cwd
        self._child = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    @property
    def running(self):
        return self._child is not None and self._child.poll() is None

    @property
    def pid(self):
        return self._child.pid

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    def start(self):
        for file in (self._out, self._err):  # a killed run's children may still write to these
            if file.is_file():  # and not a pipe that the test has put there
                file.unlink()
        with self._out.open("w") as out, self._err.open("w") as err:
            self._child = subprocess.Popen(self._command, stdout=out, stderr=err, cwd=self._cwd)
        return self

    def signal(self, number):
        self._child.send_signal(number)

    def kill(self):
        if self.running:
            self._child.kill()
            self._child.wait()

    def wait(self):
        return self._child.wait(TIMEOUT_S)

    def logged(self, event):
        return [line for line in json_lines(self.stderr) if line["event"] == event]

    def wait_for_log(self, event):
        def seen():
            running = self.running
            found = self.logged(event)
            assert found or running, self.stderr
            return found

        return wait_until(seen, f"{event} in the log")
