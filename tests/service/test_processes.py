"""`simulate` and `run` as separate processes over Mosquitto."""

import signal
import time
from datetime import datetime

import psutil
import pytest

from orchestrator.protocol.embedded import free_port
from tests.support import GRIDPROBE, gridprobe
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, json_lines, wait_until
from tests.support.small_feeder import Trace, write_campaign


def service(folder, campaign, url, *more):
    arguments = ["--broker", url, "--data-dir", folder / "data", "--now", "--json", *more]
    arguments += ["--http", "off"]
    return Process(folder / "service", GRIDPROBE, "run", campaign, *arguments)


def simulator(folder, campaign, url):
    arguments = ["--broker", url, "--trace", folder / "trace"]
    return Process(folder / "simulator", GRIDPROBE, "simulate", campaign, *arguments)


@pytest.mark.parametrize("data", ["phasor", "magnitude"])
def test_cycles_complete_though_the_service_starts_before_its_broker(tmp_path, data):
    campaign = write_campaign(tmp_path, data=data, dispatch_every_min=0.1)
    broker = Mosquitto(tmp_path)
    cycles = 2 if data == "phasor" else 1
    with (
        service(tmp_path, campaign, broker.url, "--cycles", cycles) as run,
        simulator(tmp_path, campaign, broker.url),
    ):
        assert "retrying" in run.wait_for_log("broker_unreachable")[0]["advice"]
        with broker:
            assert run.wait() == 0, run.stderr

    reports = json_lines(run.stdout)
    assert len(reports) == len(run.stdout.splitlines()) == cycles
    for report in reports:
        dispatch_at = datetime.fromisoformat(report["dispatch_at"])
        assert dispatch_at.timestamp() % 6 == 0
        assert datetime.fromisoformat(report["finished_at"]) < dispatch_at
        assert report["valid"]
        assert [load["bus"] for load in report["loads"]] == ["2", "4"]
        assert {row["theta_deg"] is None for row in report["readings"]} == {data == "magnitude"}
    assert len(json_lines(run.stderr)) == len(run.stderr.splitlines())
    assert all({"feeder", "cycle"} <= set(line) for line in run.logged("step_ended"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=["ctrl-c", "sigterm"])
def test_a_signal_aborts_the_probe_and_exits_cleanly(tmp_path, number):
    campaign, trace = write_campaign(tmp_path, slot_s=10), Trace(tmp_path / "trace")
    with (
        Mosquitto(tmp_path) as broker,
        simulator(tmp_path, campaign, broker.url),
        service(tmp_path, campaign, broker.url) as run,
    ):
        wait_until(trace.off_nominal, "the first step")
        workers = psutil.Process(run.pid).children()
        run.signal(number)
        assert run.wait() == 0
        wait_until(lambda: not trace.off_nominal(), "nominal")

    assert max(trace.excursions_s()) < 10
    assert [report["status"] for report in json_lines(run.stdout)] == ["aborted"]
    assert "Traceback" not in run.stderr
    wait_until(lambda: not any(map(_alive, workers)), "the workers to end")


def test_a_killed_service_frees_its_database_and_its_workers(tmp_path):
    campaign, url = write_campaign(tmp_path), f"mqtt://127.0.0.1:{free_port()}"
    with service(tmp_path, campaign, url) as first:
        first.wait_for_log("feeder_started")
        second = gridprobe("run", campaign, "--broker", url, "--data-dir", tmp_path / "data")
        workers = psutil.Process(first.pid).children()

    assert second.returncode == 2
    assert "another gridprobe service is using it" in second.stderr
    assert workers
    wait_until(lambda: not any(map(_alive, workers)), "the workers to end")


def test_a_cycle_without_an_estimate_is_exit_status_1(tmp_path):
    campaign = write_campaign(tmp_path, dispatch_every_min=0.03)
    url = f"mqtt://127.0.0.1:{free_port()}"
    began = time.time()

    run = gridprobe(
        "run", campaign, "--broker", url, "--data-dir", tmp_path, "--cycles", 1, "--json"
    )

    (report,) = json_lines(run.stdout)
    assert run.returncode == 1
    assert (report["status"], report["reason"]) == ("skipped", "the broker cannot be reached")
    assert datetime.fromisoformat(report["dispatch_at"]).timestamp() > began


def test_slots_that_cannot_fit_before_the_dispatch_are_bad_input(tmp_path):
    campaign = write_campaign(tmp_path, slots=8, slot_s=1, dispatch_every_min=0.1)
    url = f"mqtt://127.0.0.1:{free_port()}"

    run = gridprobe("run", campaign, "--broker", url, "--data-dir", tmp_path)

    assert run.returncode == 2
    assert "Raise dispatch_every_min" in run.stderr


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
