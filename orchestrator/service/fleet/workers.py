"""Local processes for planning and estimation, so that neither can hold up the event loop."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from concurrent.futures import Executor, Future
from contextlib import ExitStack, suppress
from functools import partial
from importlib import import_module
from queue import LifoQueue
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from orchestrator.cores import idle_cores, usable_cores, user_sets_threads
from orchestrator.errors import GridprobeError

P = ParamSpec("P")
T = TypeVar("T")

PRELOADED = "orchestrator.service.numerics"
SLOW_S = 10.0
WATCH_S = 1.0
LEAST_NODES_FOR_THREADS = 1000  # a smaller feeder takes a second or so on one


class WorkerError(GridprobeError):
    """A job was lost with its worker."""


def settle(outcome: Future[T], result: Callable[[], T]) -> None:
    """An outcome stays pending until now, so that it can be cancelled even while its job runs."""
    with suppress(futures.InvalidStateError):
        try:
            value = result()
        except Exception as error:
            outcome.set_exception(error)
        else:
            outcome.set_result(value)


class LocalWorkers(Executor):
    """An executor whose processes fail alone, which those of a `ProcessPoolExecutor` do not.

    `count` jobs run at once. A slow one gives up its slot, so that the next starts beside it in a
    spare process, and a cancelled one is killed. Processes start when they are first needed.
    """

    def __init__(self, count: int, max_threads: int = 1) -> None:
        """A job's linear algebra gets up to `max_threads` of the cores that are idle."""
        self._max_threads = max_threads
        self._workers = [_Worker() for _ in range(2 * count)]
        self._idle: LifoQueue[_Worker] = LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._job_slots = threading.Semaphore(count)
        self._supervisors = futures.ThreadPoolExecutor(len(self._workers))
        self._closed = False

    @classmethod
    def for_feeders(cls, node_counts: Sequence[int]) -> "LocalWorkers":
        """One to spare, so that a job past its deadline does not hold up the next cycle."""
        cores, feeders = usable_cores(), len(node_counts)
        is_large = max(node_counts, default=0) >= LEAST_NODES_FOR_THREADS
        return cls(max(2, min(feeders + 1, cores)), max(1, cores // feeders) if is_large else 1)

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        outcome: Future[T] = Future()
        job = partial(
            self._supervise, partial(fn, *args, **kwargs), lambda: not outcome.cancelled()
        )
        self._supervisors.submit(settle, outcome, job)
        return outcome

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Ends the workers at once: nobody is left to read what they are computing."""
        self._closed = True
        self._supervisors.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.kill()

    def _supervise(self, job: Callable[[], T], awaited: Callable[[], bool]) -> T:
        def wanted() -> bool:
            return awaited() and not self._closed

        with ExitStack() as slot:
            slot.enter_context(self._job_slots)
            worker = self._idle.get()
            try:
                if wanted():
                    running = worker.start(self._on_idle_cores(job))
                    slow_at = time.monotonic() + SLOW_S
                    while not futures.wait([running], WATCH_S).done and wanted():
                        if time.monotonic() >= slow_at:
                            slot.close()
                    if running.done():
                        return running.result()
                    worker.kill()
            except futures.BrokenExecutor:
                worker.kill()
            finally:
                self._idle.put(worker)
        raise WorkerError("its worker process died. If that recurs, check the machine's memory")

    def _on_idle_cores(self, job: Callable[[], T]) -> Callable[[], T]:
        threads = min(self._max_threads, idle_cores())
        return job if user_sets_threads() else partial(_with_threads, threads, job)


class _Worker:
    """One process, which dies with its parent."""

    def __init__(self) -> None:
        self._pool: futures.ProcessPoolExecutor | None = None

    def start(self, job: Callable[[], T]) -> Future[T]:
        if self._pool:
            with suppress(futures.BrokenExecutor):  # it died while idle
                return self._pool.submit(job)
        self._pool = futures.ProcessPoolExecutor(
            1,
            mp_context=multiprocessing.get_context("spawn"),  # forking a threaded process can hang
            initializer=_prepare_worker,
        )
        return self._pool.submit(job)

    def kill(self) -> None:
        if self._pool:
            for process in list((self._pool._processes or {}).values()):  # public from Python 3.14
                process.kill()
            self._pool.shutdown()
            self._pool = None


def _prepare_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group
    threading.Thread(target=_die_with_parent, daemon=True).start()
    import_module(PRELOADED)


def _with_threads(threads: int, job: Callable[[], T]) -> T:
    threadpool_limits(threads)
    return job()


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
