import os
import time

import psutil
import pytest
from threadpoolctl import threadpool_info

from orchestrator import cores
from orchestrator.service.fleet.workers import LocalWorkers, WorkerError
from tests.support.processes import TIMEOUT_S, wait_until


@pytest.fixture
def workers(monkeypatch):
    monkeypatch.setattr("orchestrator.service.fleet.workers.SLOW_S", 0)
    monkeypatch.setattr("orchestrator.service.fleet.workers.WATCH_S", 0.05)
    with LocalWorkers(1) as pool:
        yield pool


def test_a_hung_job_holds_up_no_other_and_is_killed_once_nobody_waits(workers):
    first = workers.submit(os.getpid).result(TIMEOUT_S)
    hung = workers.submit(time.sleep, 3600)
    wait_until(lambda: workers.submit(os.getpid).result(TIMEOUT_S) != first, "a spare process")
    assert not hung.done()

    hung.cancel()

    assert wait_until(lambda: len(_workers_alive()) == 1, "the hung worker's end")


def test_the_death_of_a_worker_costs_only_its_job(workers):
    running = workers.submit(time.sleep, 3600)
    fatal, queued = workers.submit(os._exit, 1), workers.submit(divmod, 7, 2)

    with pytest.raises(WorkerError):
        fatal.result(TIMEOUT_S)
    assert queued.result(TIMEOUT_S) == (3, 1)
    assert not running.done()


@pytest.mark.parametrize(
    ("node_counts", "threads_by_load"),
    [([8500], {0.3: 2, 1.0: 1, 0.0: 2, 9.0: 1}), ([8500, 33], {0.0: 1}), ([33], {0.0: 1})],
)
def test_only_a_large_feeder_alone_on_an_idle_machine_gets_both_cores(
    node_counts, threads_by_load, monkeypatch
):
    for name in cores.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)

    with LocalWorkers.for_feeders(node_counts) as pool:
        for load, threads in threads_by_load.items():
            monkeypatch.setattr(os, "getloadavg", lambda load=load: (load,) * 3)
            libraries = pool.submit(threadpool_info).result(TIMEOUT_S)
            assert {each["num_threads"] for each in libraries} == {threads}


def _workers_alive():
    def is_worker(process):
        try:
            return "--multiprocessing-fork" in process.cmdline()
        except psutil.NoSuchProcess:
            return False

    return list(filter(is_worker, psutil.Process().children()))
