"""Run the reading of a file in a process of its own, under limits of time and memory.

A fresh interpreter for each file would spend a second on imports. `multiprocessing` would run the
caller's main module again, and refuses to work inside a daemonic worker. So one small server is
started on first use, and forks for each file.
"""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, TypeVar

from orchestrator.errors import InputError
from orchestrator.grid.importers import fork_server
from orchestrator.grid.importers.fork_server import MEMORY_VARIABLE, TIME_VARIABLE, Job

T = TypeVar("T")

DEFAULT_TIME_LIMIT_S = 60
DEFAULT_MEMORY_LIMIT_MIB = 2048


def read_in_subprocess(
    path: Path, read: Callable[[], T], load: Callable[[], object] | None = None
) -> T:
    """What `read` returns or raises. A crash or a passed limit is an `InputError` about `path`.

    `load` imports the libraries that `read` needs: once for all files, and outside the limits.
    Both are pickled. Where there is no `fork`, `read` runs in this process, without limits.
    """
    if not hasattr(os, "fork"):
        return read()
    time_s = _limit(TIME_VARIABLE, DEFAULT_TIME_LIMIT_S)
    memory_mib = _limit(MEMORY_VARIABLE, DEFAULT_MEMORY_LIMIT_MIB)
    folder = Path(path.anchor) if path.is_absolute() else Path.cwd()
    outcome = _server.run(Job(path, read, load, folder, time_s, memory_mib))
    if isinstance(outcome, Exception):
        raise outcome
    result: T = outcome
    return result


def _limit(variable: str, default: float) -> float:
    text = os.environ.get(variable) or str(default)
    with suppress(ValueError):
        if 0 < float(text) < 1e9:
            return float(text)
    raise InputError(f"{variable} is {text!r}. Give a number above zero, such as {default}.")


class _Server:
    """This process's fork server, started again whenever it has gone."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._connection: Connection | None = None

    def run(self, job: Job) -> Any:
        with self._lock:
            for _ in range(2):  # it may just have left for want of work
                connection, self._connection = self._connection or _start(job.path), None
                try:
                    connection.send(job)
                    reply = connection.recv_bytes()
                except (EOFError, OSError):
                    connection.close()
                except BaseException:
                    connection.close()  # which ends the server, and the reading with it
                    raise
                else:
                    self._connection = connection
                    return pickle.loads(reply)
        raise InputError(
            f"{job.path}: the process that reads feeder files ended unasked. "
            "Check that the machine has memory to spare."
        )

    def forget(self) -> None:
        """In a forked child, which must not share its parent's."""
        self._lock, self._connection = threading.Lock(), None


def _start(path: Path) -> Connection:
    ours, theirs = socket.socketpair()
    ours.setblocking(True)  # whatever the program's default timeout
    theirs.setblocking(True)
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(str(Path(folder).absolute()) for folder in sys.path),
        "OPENBLAS_NUM_THREADS": "1",  # a process with threads cannot fork safely
        "OMP_NUM_THREADS": "1",
    }
    with ours, theirs:
        try:
            process = subprocess.Popen(
                [sys.executable, "-Pc", f"from {fork_server.__name__} import serve; serve()"],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=environment,
                start_new_session=True,  # Ctrl-C is the caller's to handle
            )
        except OSError as error:
            raise InputError(f"{path}: no process could be started to read it: {error}.") from None
        threading.Thread(target=process.wait, name="feeder-reader", daemon=True).start()
        return Connection(ours.detach())


_server = _Server()
if hasattr(os, "fork"):
    os.register_at_fork(after_in_child=_server.forget)
