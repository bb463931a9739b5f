"""Two `gridprobe run` on one PostgreSQL and Mosquitto. Each fault strikes in mid-probe."""

import signal
import time
from collections import Counter
from contextlib import ExitStack
from datetime import datetime

import sqlalchemy as sa

from orchestrator.service.store.cycles import read_cycle
from orchestrator.service.store.database import Database, database_url
from orchestrator.service.store.schema import cycles
from tests.support import GRIDPROBE
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, json_lines, wait_until
from tests.support.small_feeder import INVERTERS, Trace, write_campaign

PERIOD_S = 7.5


def test_the_next_dispatch_is_met_after_a_kill_a_freeze_and_a_database_restart(tmp_path, postgres):
    campaign = write_campaign(tmp_path, dispatch_every_min=PERIOD_S / 60)
    url, trace = postgres.new_database(), Trace(tmp_path / "trace")
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path))

        def start(name, command, *arguments):
            words = [GRIDPROBE, command, campaign, "--broker", broker.url, *arguments]
            return stack.enter_context(Process(tmp_path / name, *words))

        def start_service(name):
            return start(name, "run", "--database", url, "--json", "--http", "off")

        start("simulator", "simulate", "--trace", trace.path)
        services = [start_service("first"), start_service("second")]  # they race to migrate
        for service in services:
            service.wait_for_log("service_joined")

        owner, struck = _mid_probe(trace, services)
        owner.kill()
        services.append(start_service("third"))
        _await_report(services, struck + PERIOD_S)

        services[-1].wait_for_log("service_joined")
        frozen, struck = _mid_probe(trace, services)
        frozen.signal(signal.SIGSTOP)
        heir, _ = _mid_probe(trace, services)
        frozen.signal(signal.SIGCONT)
        assert heir is not frozen
        _await_report([heir], struck + PERIOD_S)
        frozen.wait_for_log("feeder_stopped")
        assert all(_dispatch(report) < struck for report in json_lines(frozen.stdout))

        _, struck = _mid_probe(trace, services)
        postgres.crash()
        try:
            frozen.wait_for_log("lease_not_renewed")
            _await_report([heir], struck)  # the dispatcher needs no database
        finally:
            postgres.start()
        _await_report([heir], struck + PERIOD_S)
        wait_until(lambda: _nothing_is_lost(tmp_path, url, trace, services), "the late results")
        assert heir.running
        assert frozen.running

    assert set(_probes(trace).values()) == {1}
    for service in services:
        assert postgres.password not in service.stderr + service.stdout
        assert "Traceback" not in service.stderr


def _mid_probe(trace, services):
    """Wait for the next probe to begin. Returns who runs it, and its dispatch."""
    wait_until(lambda: not trace.off_nominal(), "nominal")
    wait_until(trace.off_nominal, "a probe")
    running = [service for service in services if service.logged("step_began")]
    owner = max(running, key=lambda service: service.logged("step_began")[-1]["timestamp"])
    return owner, _dispatch_after(time.time())


def _await_report(services, dispatch):
    def printed():
        reports = [report for each in services for report in json_lines(each.stdout)]
        return [report for report in reports if _dispatch(report) >= dispatch]

    report = wait_until(printed, "the next report")[0]
    assert _dispatch(report) == dispatch
    assert report["loads"], report["reason"]
    assert datetime.fromisoformat(report["finished_at"]).timestamp() < dispatch


def _nothing_is_lost(folder, url, trace, services):
    """Every probe has all its results and readings in the store, as has every printed report."""
    with Database.open(database_url(folder, url)) as database, database.transaction() as connection:
        ids = connection.scalars(sa.select(cycles.c.cycle_id)).all()
        stored = [read_cycle(connection, cycle_id) for cycle_id in ids]
    whole = [each.report for each in stored if len(each.results) == 3 and each.report.readings]
    printed = [report for each in services for report in json_lines(each.stdout)]
    owed = {dispatch for _, dispatch in _probes(trace)}
    owed |= {_dispatch(report) for report in printed if report["loads"]}
    assert len(owed) >= 6
    return owed <= {report.dispatch_at.timestamp() for report in whole}


def _probes(trace):
    """How often each inverter took a first step, by the dispatch that it was for."""
    first_steps = [line for line in trace.lines() if line["slot"] == 1]
    assert {line["agent"] for line in first_steps} == set(INVERTERS)
    return Counter((line["agent"], _dispatch_after(line["time"])) for line in first_steps)


def _dispatch(report):
    return datetime.fromisoformat(report["dispatch_at"]).timestamp()


def _dispatch_after(instant):
    return (instant // PERIOD_S + 1) * PERIOD_S
