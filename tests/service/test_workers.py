import os
from concurrent.futures import BrokenExecutor

import pytest

from orchestrator.service.workers import LocalWorkers


def test_the_death_of_a_worker_costs_only_its_job():
    with LocalWorkers(1) as workers:
        with pytest.raises(BrokenExecutor):
            workers.submit(os._exit, 1).result()

        assert workers.submit(os.getpid).result() != os.getpid()
