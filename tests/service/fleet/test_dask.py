"""A real Dask cluster on loopback, started with the commands of the Compose file."""

import asyncio
import os
import time
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import pytest
import yaml

from orchestrator.errors import InputError
from orchestrator.protocol.embedded import LOOPBACK, free_port
from orchestrator.service.fleet.dask_workers import DaskWorkers
from orchestrator.service.fleet.workers import LocalWorkers, WorkerError
from orchestrator.service.numerics import Numerics
from orchestrator.service.store.cycles import read_cycle
from tests.support import GRIDPROBE, ROOT, gridprobe
from tests.support.brokers import Mosquitto
from tests.support.processes import TIMEOUT_S, Process, json_lines, wait_until
from tests.support.small_feeder import write_campaign
from tests.support.web import open_database


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("dask"), free_port()
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]

    def process(name, service, *more):
        command = services[service]["command"].replace("dask-scheduler", LOOPBACK)
        words = command.replace("8786", str(port)).replace("--nworkers 2", "--no-nanny").split()
        http = ["--dashboard-address", f"{LOOPBACK}:0"]
        return Process(folder / name, Path(GRIDPROBE).with_name("dask"), *words, *http, *more)

    local = ["--host", LOOPBACK, "--local-directory", folder]
    with ExitStack() as stack:
        scheduler = stack.enter_context(process("scheduler", "dask-scheduler"))
        workers = [stack.enter_context(process(name, "dask-worker", *local)) for name in "ab"]
        wait_until(lambda: all("Registered to" in each.stderr for each in workers), "the workers")
        yield f"tcp://{LOOPBACK}:{port}", scheduler, workers


def test_a_folder_of_feeders_gets_the_same_loads_as_from_local_workers(tmp_path, cluster):
    folder = tmp_path / "campaigns"
    folder.mkdir()
    first = write_campaign(folder)
    (folder / "other.yaml").write_text(first.read_text().replace("name: small", "name: other"))
    with Mosquitto(tmp_path) as broker, ExitStack() as stack:
        for path in folder.glob("*.yaml"):
            command = [GRIDPROBE, "simulate", path, "--broker", broker.url]
            stack.enter_context(Process(tmp_path / path.stem, *command))
        run = gridprobe(
            "run", folder, "--broker", broker.url, "--data-dir", tmp_path, "--workers", cluster[0],
            "--now", "--cycles", 1, "--json", "--http", "off",
        )  # fmt: skip

    assert run.returncode == 0, run.stderr
    assert len(json_lines(run.stderr)) == len(run.stderr.splitlines())
    reports = json_lines(run.stdout)
    assert sorted(report["feeder"] for report in reports) == ["other", "small"]
    with LocalWorkers(1) as local, open_database(tmp_path) as store, store.transaction() as reading:
        for report in reports:
            cycle = read_cycle(reading, report["cycle_id"])
            estimate, _ = asyncio.run(Numerics(local).estimate(cycle.campaign, cycle.report, None))
            assert _powers(cycle.report.loads) == pytest.approx(_powers(estimate.loads), rel=1e-9)
            assert len(estimate.loads) == 2


def test_a_job_outlives_its_worker_and_the_executor_its_scheduler(tmp_path, cluster):
    address, scheduler, workers = cluster

    def hang_the_first_time(marker):
        if not marker.exists():
            marker.write_text(str(os.getpid()))
            time.sleep(3600)
        return os.getpid()

    def begun(marker):
        return wait_until(lambda: marker.exists() and marker.read_text(), "the job to begin")

    hang_the_first_time.__module__ = "__main__"  # so that it travels by value
    with DaskWorkers(address) as dask:
        job = dask.submit(partial(hang_the_first_time, tmp_path / "first"))
        pid = int(begun(tmp_path / "first"))
        victim, survivor = sorted(workers, key=lambda worker: worker.pid != pid)
        victim.kill()
        assert job.result(TIMEOUT_S) == survivor.pid

        job = dask.submit(partial(hang_the_first_time, tmp_path / "second"))
        begun(tmp_path / "second")
        scheduler.kill()
        with pytest.raises(WorkerError, match="scheduler"):
            job.result(TIMEOUT_S)

        scheduler.start()
        victim.start()
        wait_until(lambda: "Registered to" in victim.stderr, "the new cluster")
        assert dask.submit(os.getpid).result(TIMEOUT_S) == victim.pid


def test_a_wrong_address_is_bad_input(monkeypatch):
    monkeypatch.setattr("orchestrator.service.fleet.dask_workers.CONNECT_S", 0.1)

    with pytest.raises(InputError, match="as tcp://HOST:8786"):
        DaskWorkers("4")
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        DaskWorkers(f"tcp://{LOOPBACK}:{free_port()}")


def _powers(loads):
    return [x for load in loads for x in (load.p_kw, load.q_kvar, load.p_sigma_kw)]
