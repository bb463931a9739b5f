"""A Dask cluster for planning and estimation."""

import logging
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from functools import partial
from typing import Any, ParamSpec, TypeVar

from orchestrator.errors import InputError, needs_extra
from orchestrator.service.fleet.workers import WorkerError, settle

P = ParamSpec("P")
T = TypeVar("T")

CONNECT_S = 20.0


class DaskWorkers(Executor):
    """An executor on a Dask cluster, which runs a lost worker's job again on another.

    Unlike Dask's own executor, this never blocks its caller, outlives the scheduler, and fails a
    job that the scheduler dropped instead of cancelling whoever awaits it.
    """

    def __init__(self, address: str) -> None:
        if not address.startswith(("tcp://", "tls://")):
            raise InputError("--workers: write a Dask scheduler's address, as tcp://HOST:8786.")
        self._address = address
        try:
            self._client = self._connect()
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"--workers {address}: no Dask scheduler answers: {error}") from None
        self._sender = ThreadPoolExecutor(1)
        self._fetchers = ThreadPoolExecutor()  # a result on a frozen worker holds up no other

    def submit(self, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> Future[T]:
        outcome: Future[T] = Future()
        self._sender.submit(self._send, partial(fn, *args, **kwargs), outcome)
        return outcome

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._sender.shutdown(wait=wait, cancel_futures=True)
        self._client.close()
        self._fetchers.shutdown(wait=False, cancel_futures=True)

    def _connect(self) -> Any:
        with needs_extra("dask", "--workers"):
            from distributed import Client
        log = logging.getLogger("distributed")  # it has given itself a handler and a format
        log.handlers, log.propagate = [], True
        log.setLevel(logging.WARNING)
        return Client(self._address, timeout=CONNECT_S, set_as_default=False)

    def _send(self, job: Callable[[], T], outcome: Future[T]) -> None:
        if outcome.cancelled():
            return
        try:
            if self._client.status != "running":
                self._client.close()
                self._client = self._connect()
            remote = self._client.submit(job, pure=False)
        except Exception as error:
            failure = WorkerError(f"the Dask scheduler cannot be reached: {error}")
            settle(outcome, partial(_raise, failure))
            return
        fetch = partial(settle, outcome, partial(_result_of, remote))
        remote.add_done_callback(lambda _: outcome.done() or self._fetchers.submit(fetch))
        outcome.add_done_callback(lambda _: remote.release())  # which cancels it if it is waiting


def _result_of(remote: Any) -> Any:
    try:
        return remote.result()
    except CancelledError:
        raise WorkerError("the Dask scheduler was lost") from None


def _raise(error: Exception) -> Any:
    raise error
