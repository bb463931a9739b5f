"""Local processes for planning and estimation, so that neither can hold up the event loop."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from importlib import import_module
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

P = ParamSpec("P")
T = TypeVar("T")

PRELOADED = "orchestrator.service.numerics"


class LocalWorkers(Executor):
    """A process pool that outlives the death of a worker, and dies with its parent."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._pool = self._new_pool()

    @classmethod
    def for_feeders(cls, feeders: int) -> "LocalWorkers":
        """One to spare, so that a job past its deadline does not hold up the next cycle."""
        return cls(max(2, min(feeders + 1, os.cpu_count() or 1)))

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        try:
            return self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            self._pool = self._new_pool()
            return self._pool.submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Ends the workers at once: nobody is left to read what they are computing."""
        for process in list((self._pool._processes or {}).values()):  # public from Python 3.14
            process.kill()
        self._pool.shutdown(wait=wait, cancel_futures=True)

    def _new_pool(self) -> ProcessPoolExecutor:
        return ProcessPoolExecutor(
            self._count,
            mp_context=multiprocessing.get_context("spawn"),  # forking a threaded process can hang
            initializer=_prepare_worker,
            initargs=(max(1, (os.cpu_count() or 1) // self._count),),
        )


def _prepare_worker(blas_threads: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group
    threading.Thread(target=_die_with_parent, daemon=True).start()
    import_module(PRELOADED)
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"} & set(os.environ):
        threadpool_limits(blas_threads)


def _die_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent
    parent.join()
    os._exit(1)
