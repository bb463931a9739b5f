"""SIGKILL for the service, the broker and an agent at each step of the cycle.

The broker is Mosquitto. One inverter's agent is `gridprobe agent` over Modbus, so that the device
outlives it; the simulator runs the other agents.
"""

import asyncio
import signal
import sys
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

import pytest
import sqlalchemy as sa

from orchestrator.campaign.loader import load_campaign
from orchestrator.service.report import StepName
from orchestrator.service.run import open_service
from orchestrator.service.store.cycles import read_cycle
from orchestrator.service.store.database import Database, database_url
from orchestrator.service.store.schema import cycles
from tests.support import GRIDPROBE
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, free_ports, json_lines, until, wait_until
from tests.support.small_feeder import Trace, write_campaign

STEPS = get_args(StepName)
COMMITTED = ("probe", "collect", "estimate", "report")
PROBE_S = 1.0
GRACE_S = 1.5  # a SunSpec revert timer counts whole seconds, and the machine may be busy


@dataclass
class Rig:
    campaign: Path
    broker: Mosquitto
    agent: Process
    trace: Trace
    data_dir: Path

    def stored(self):
        url = database_url(self.data_dir)
        with Database.open(url) as database, database.transaction() as connection:
            ids = connection.scalars(sa.select(cycles.c.cycle_id).order_by(cycles.c.id)).all()
            return [read_cycle(connection, cycle_id) for cycle_id in ids]

    def assert_all_came_back_in_time(self):
        wait_until(lambda: not self.trace.off_nominal(), "nominal")
        assert 0 < max(self.trace.excursions_s()) < PROBE_S + GRACE_S


@pytest.fixture
def rig(tmp_path):
    campaign, trace = write_campaign(tmp_path), Trace(tmp_path / "trace")
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(tmp_path))
        simulator = Process(
            tmp_path / "simulator", GRIDPROBE, "simulate", campaign, "--broker", broker.url,
            "--trace", trace.path, "--sunspec", free_ports(3), "--without", "inv-3",
            "--agent-configs", tmp_path / "agents",
        )  # fmt: skip
        stack.enter_context(simulator).wait_for_log("simulation_started")
        agent = Process(tmp_path / "agent", GRIDPROBE, "agent", tmp_path / "agents" / "inv-3.yaml")
        yield Rig(campaign, broker, stack.enter_context(agent), trace, tmp_path / "data")


def test_the_service_is_killed_at_each_step(rig, tmp_path):
    arguments = ["run", rig.campaign, "--broker", rig.broker.url, "--data-dir", rig.data_dir]
    arguments += ["--now", "--cycles", 1, "--json", "--http", "off"]
    for step in STEPS:
        doomed = [sys.executable, "-m", "tests.support.doomed_service", step]
        command = [GRIDPROBE] if step == "probe" else doomed
        with Process(tmp_path / "service", *command, *arguments) as service:
            if step == "probe":
                wait_until(rig.trace.off_nominal, "the first step")
                service.kill()
                wait_until(lambda: not rig.trace.off_nominal(), "nominal, with no service")
            assert service.wait() == -signal.SIGKILL, service.stderr

    with Process(tmp_path / "service", GRIDPROBE, *arguments) as service:
        assert service.wait() == 0, service.stderr

    rig.assert_all_came_back_in_time()
    *killed, last = [cycle for cycle in rig.stored() if cycle.report.trigger == "request"]
    assert [line["cycle_id"] for line in json_lines(service.stdout)] == [last.report.cycle_id]
    for step, cycle in zip(STEPS, killed, strict=True):
        assert cycle.report.interrupted
        if step in COMMITTED:
            assert set(cycle.results) == {"inv-3", "inv-5", "head"}, step
            assert cycle.report.readings, step
        else:
            assert (cycle.report.status, cycle.results) == ("failed", {}), step
    assert len(rig.trace.excursions_s()) == 2 * (len(COMMITTED) + 1)  # none was probed again


@pytest.mark.parametrize("victim", ["broker", "agent"])
async def test_the_broker_or_an_agent_is_killed_at_each_step(rig, victim):
    process = getattr(rig, victim)
    campaign = load_campaign(rig.campaign)
    async with open_service([campaign], rig.broker.address, rig.data_dir) as service:
        running = asyncio.create_task(service.run())
        for step in STEPS:
            await _probe(service, rig.trace, kill=process.kill, at=step)
            assert not process.running
            await until(lambda: not rig.trace.off_nominal(), "nominal, with the victim still dead")
            process.start()
        last = await _probe(service, rig.trace)
        await until(lambda: _every_committed_agent_is_heard(rig, victim), "the late results")
        running.cancel()
        await asyncio.wait([running])

    assert last.has_estimate
    assert {agent.role for agent in last.agents} == {"probing", "measuring"}
    rig.assert_all_came_back_in_time()
    assert all(cycle.report.status != "running" for cycle in rig.stored())


async def _probe(service, trace, kill=None, at=None):
    """One cycle, with everyone online at its start. In `probe`, the kill comes off nominal."""
    runner = service.runners["small"]
    since = time.time()

    def ready():
        seen = runner.context.roster.last_seen
        return runner.cycle is None and len(seen) == 3 and all(
            each.seen_at > since and not each.status.problem for each in seen.values()
        )  # fmt: skip

    reports = []

    def watch(event):
        if event.kind == "step" and event.step == at != "probe" and not event.ended:
            kill()
        elif event.kind == "cycle":
            reports.append(event.report)

    await until(ready, "every agent")
    with service.events.watching(watch):
        runner.probe_now(by="test")
        if at == "probe":
            await until(lambda: "inv-3" in trace.off_nominal(), "the first step")
            kill()
        await until(lambda: reports, "the report")
    return reports[0]


def _every_committed_agent_is_heard(rig, victim):
    """A killed agent owes nothing for a probe in which it had taken no sample yet."""
    excused = {"inv-3"} if victim == "agent" else set()
    return all(
        {agent.id for agent in cycle.report.agents if agent.role != "absent"} - excused
        <= set(cycle.results)
        for cycle in rig.stored()
        if cycle.report.interval
    )
