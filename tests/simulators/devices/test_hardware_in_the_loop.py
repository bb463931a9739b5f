"""Service, Mosquitto, agent processes, Modbus or DNP3, simulated devices and OpenDSS together."""

import json
import signal
from contextlib import ExitStack, contextmanager
from xml.etree import ElementTree

import psutil
import pytest

from tests.support import GRIDPROBE, gridprobe
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, free_ports, wait_until
from tests.support.small_feeder import INVERTERS, Trace, write_campaign

# No gain error, so that a reading differs from its setpoint by the drivers and the noise alone.
SLOW = {
    "kind": "battery",
    "kva": 100,
    "response_s": 0.2,
    "power_resolution_kw": 0.01,
    "power_gain": 0,
}
DEVICES = {
    "meters": [{"id": "head", "bus": "1", "power_resolution_kw": 0.1}],
    "inverters": [
        {"id": "inv-3", "bus": "3", **SLOW},
        {"id": "inv-5", "bus": "5", **SLOW, "has_angle": False, "u_resolution_pu": 4.4e-4},
    ],
}
TIMING = {"slot_s": 1.5, "reply_timeout_s": 0.6}  # a result waits for the device to be restored


@contextmanager
def laboratory(folder, outside, *options, protocol="sunspec", **settings):
    """`gridprobe agent` drives each device in `outside`, and the simulator has the other agents."""
    campaign, first = write_campaign(folder, **DEVICES | TIMING | settings), free_ports(4)
    with ExitStack() as stack:
        broker = stack.enter_context(Mosquitto(folder))
        command = [GRIDPROBE, "simulate", campaign, "--broker", broker.url, *options]
        command += [f"--{protocol}", first, "--pmu", first + 3, "--agent-configs", folder]
        command += ["--trace", folder / "trace", *(f"--without={name}" for name in outside)]
        stack.enter_context(Process(folder / "simulate", *command)).wait_for_log(
            "simulation_started"
        )
        agents = {
            name: stack.enter_context(
                Process(folder / name, GRIDPROBE, "agent", folder / f"{name}.yaml")
            )
            for name in outside
        }
        for agent in agents.values():
            agent.wait_for_log("broker_connected")
        service = [
            GRIDPROBE,
            "run",
            campaign,
            "--broker",
            broker.url,
            "--data-dir",
            folder / "data",
        ]
        yield [*service, "--http", "off", "--now", "--cycles", 1, "--json"], agents, broker


@pytest.mark.parametrize(
    ("protocol", "family"),
    [("sunspec", []), ("sunspec", ["--legacy"]), ("dnp3", [])],
    ids=["700-series", "legacy", "dnp3"],
)
def test_a_cycle_through_agent_processes_and_their_drivers(tmp_path, protocol, family):
    with laboratory(tmp_path, [*INVERTERS, "head"], *family, protocol=protocol) as (
        service,
        agents,
        _,
    ):
        done = gridprobe(*service[1:])
        assert done.returncode == 0, done.stdout + done.stderr
        for agent in agents.values():
            process = psutil.Process(agent.pid)
            assert process.memory_info().rss < 80e6
            libraries = " ".join(mapped.path for mapped in process.memory_maps())
            assert "pydantic_core" in libraries
            assert not [name for name in ("scipy", "numpy", "dss") if f"/{name}" in libraries]
            agent.signal(signal.SIGTERM)
            assert agent.wait() == 0
    cycle = json.loads(done.stdout)
    assert [load["bus"] for load in cycle["loads"]] == ["2", "4"]
    planned = {x["id"][-1]: x["setpoints"] for x in cycle["plan"]["schedules"]}
    assert sorted(planned) == ["3", "5"]
    assert {reading["bus"] for reading in cycle["readings"]} == {"1", "3", "5"}
    for reading in cycle["readings"]:
        assert (reading["theta_deg"] is None) == (reading["bus"] == "5")
        if reading["bus"] in planned:
            setpoint = planned[reading["bus"]][reading["slot"] - 1]
            for power in ("p_kw", "q_kvar"):
                assert reading[power] == pytest.approx(setpoint[power], abs=1)
    assert not Trace(tmp_path / "trace").off_nominal()


@pytest.mark.parametrize("family", [[], ["--legacy"]], ids=["700-series", "legacy"])
def test_after_kill_9_the_devices_own_timer_restores_it(tmp_path, family):
    trace, found = Trace(tmp_path / "trace"), tmp_path / "inv-3.state/driver/found.json"
    with (
        laboratory(tmp_path, ["inv-3"], *family, slots=6) as (service, agents, _),
        Process(tmp_path / "service", *service),
    ):
        wait_until(lambda: "inv-3" in trace.off_nominal(), "the first step")
        agents["inv-3"].kill()
        wait_until(lambda: "inv-3" not in trace.off_nominal(), "the revert timer")
        assert 2 < trace.excursions_s()[0] < 6 * 1.5
        assert found.exists()
        agents["inv-3"].start().wait_for_log("agent_started")
        assert not found.exists()


def test_the_conformance_command_passes_an_agent_process(tmp_path):
    junit = tmp_path / "junit.xml"
    with laboratory(tmp_path, ["inv-3"]) as (_, _, broker):
        options = ["--step-kva", 20, "--slot-s", 0.8, "--timeout-s", 1, "--junit", junit]
        done = gridprobe("conformance", "small", "inv-3", "--broker", broker.url, *options)
    assert done.returncode == 0, done.stdout + done.stderr
    [suite] = ElementTree.parse(junit).getroot()
    assert [suite.get(key) for key in ("tests", "failures", "skipped")] == ["16", "0", "0"]
