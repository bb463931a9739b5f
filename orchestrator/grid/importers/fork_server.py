"""The process that forks a reader for each feeder file, and tells how that reader ended."""

import mmap
import os
import pickle
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import NoReturn

from orchestrator.errors import GridprobeError, InputError
from orchestrator.files.text import MIB

TIME_VARIABLE = "GRIDPROBE_FEEDER_TIME_LIMIT_S"
MEMORY_VARIABLE = "GRIDPROBE_FEEDER_MEMORY_LIMIT_MIB"
IDLE_S = 60
"""After this long without a file, the server ends and gives its memory back."""

_PLACE_BYTES = 1024
_place = mmap.mmap(-1, _PLACE_BYTES)  # shared with the forked reader, so it outlives a crash


@dataclass(frozen=True)
class Job:
    """One file to read, with its limits."""

    path: Path
    read: Callable[[], object]
    load: Callable[[], object] | None
    folder: Path
    time_limit_s: float
    memory_limit_mib: float


def note_place(place: str | Path) -> None:
    """Say what is being read, for the message if it is the last thing that this process does."""
    _place[:] = os.fsencode(place)[-_PLACE_BYTES:].ljust(_PLACE_BYTES, b"\0")


def serve() -> None:
    """Answer jobs on standard input, a socket, with what they return or raise."""
    caller = Connection(os.dup(sys.stdin.fileno()))
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if ignored, no exit status would be kept
    with suppress(EOFError, ConnectionError):
        while caller.poll(IDLE_S):
            caller.send_bytes(_outcome(caller.recv(), caller))
    os._exit(0)


def _outcome(job: Job, caller: Connection) -> bytes:
    os.chdir(job.folder)
    if job.load:
        with suppress(Exception):  # the reader will meet the same fault, and report it
            job.load()
    note_place(job.path)
    ours, theirs = Pipe(duplex=False)
    if not (reader := os.fork()):
        _read(job, theirs)
    theirs.close()
    try:
        if caller in wait([ours, caller]):
            raise ConnectionError  # it says nothing while it waits, so it has gone
        with suppress(EOFError, OSError):
            return ours.recv_bytes()
    finally:
        ours.close()
        os.kill(reader, signal.SIGKILL)
        status = os.waitstatus_to_exitcode(os.waitpid(reader, 0)[1])
    return pickle.dumps(_too_slow(job) if status == -signal.SIGALRM else _crashed(job))


def _read(job: Job, server: Connection) -> NoReturn:
    try:
        _set_limits(job)
        try:
            reply = pickle.dumps(job.read())
        except MemoryError:
            reply = pickle.dumps(_too_large(job))
        except Exception as error:
            if not isinstance(error, GridprobeError):
                error.add_note(traceback.format_exc())  # pickling drops the traceback
            reply = pickle.dumps(error)
        server.send_bytes(reply)
    finally:
        os._exit(0)


def _set_limits(job: Job) -> None:
    import resource

    # Left to its default action, the alarm also ends a loop inside an engine.
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    signal.setitimer(signal.ITIMER_REAL, job.time_limit_s)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    with suppress(FileNotFoundError):  # only Linux has this file, and enforces the limit
        in_use = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
        limit = in_use + int(job.memory_limit_mib * MIB)
        present, hard = resource.getrlimit(resource.RLIMIT_AS)
        if present == resource.RLIM_INFINITY or limit < present:
            resource.setrlimit(resource.RLIMIT_AS, (limit, hard))


def _last_place() -> str:
    return os.fsdecode(_place[:].rstrip(b"\0"))


def _too_slow(job: Job) -> InputError:
    return InputError(
        f"{_last_place()}: reading passed the limit of {job.time_limit_s:g} s here. "
        f"If the feeder is really that large, raise {TIME_VARIABLE}."
    )


def _too_large(job: Job) -> InputError:
    return InputError(
        f"{_last_place()}: reading passed the limit of {job.memory_limit_mib:g} MiB here. "
        f"If the feeder is really that large, raise {MEMORY_VARIABLE}."
    )


def _crashed(job: Job) -> InputError:
    return InputError(
        f"{_last_place()}: the engine crashed here, or passed the limit of "
        f"{job.memory_limit_mib:g} MiB. Check the counts and sizes that are given, such as npts. "
        f"If the feeder is really that large, raise {MEMORY_VARIABLE}."
    )
