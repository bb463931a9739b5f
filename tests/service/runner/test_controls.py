"""The operator's controls, health and metrics, on virtual time."""

import asyncio

import pytest
from structlog.testing import capture_logs

from orchestrator.service.runner.runner import ControlError
from simulators.faults.host import Crash
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import FEEDER, World, toy_campaign


def all_at_nominal(world):
    return all(inverter.at_nominal for inverter in world.inverters.values())


@virtual
async def test_a_pause_stops_the_probe_and_survives_a_restart():
    async with World().running() as world:
        await world.mid_probe()
        await world.runner.pause(by="desk", reason="line work")
        await asyncio.sleep(0.02)
        assert all_at_nominal(world)
        await asyncio.sleep(1)
        with world.server.under_fault(Crash()):
            await asyncio.sleep(1)
        await world.next_report()
        with pytest.raises(ControlError, match="paused: line work"):
            world.runner.probe_now(by="desk")
        assert not world.server.service.problems()
        await world.runner.resume(by="desk")
        await world.next_report()

    assert [(report.status, report.reason) for report in world.stored()] == [
        ("aborted", "paused by desk: line work"),
        ("skipped", "paused: line work"),
        ("complete", None),
    ]


@pytest.mark.parametrize("step", ["check", "plan", "arm", "probe", "estimate"])
@virtual
async def test_an_abort_at_any_step_is_logged_and_leaves_all_at_nominal(step):
    async with World().running() as world:
        with capture_logs() as logs:
            await world.step(step)
            world.runner.abort(by="desk", reason="storm")
            report = await world.next_report()
        await asyncio.sleep(10)
        assert all_at_nominal(world)
        assert bool(world.inverters["inv-1"].steps) == (step == "estimate")
        with pytest.raises(ControlError, match="No cycle is running"):
            world.runner.abort(by="desk")

    assert (report.status, report.reason) == ("aborted", "aborted by desk: storm")
    (control,) = [line for line in logs if line["event"] == "control"]
    assert (control["action"], control["by"], control["feeder"]) == ("abort", "desk", FEEDER)


@pytest.mark.parametrize(("asked_at_s", "minutes"), [(60, [4, 20]), (900, [20, 40])])
@virtual
async def test_probe_now_is_an_extra_cycle_unless_a_scheduled_one_is_close(asked_at_s, minutes):
    async with World(toy_campaign(dispatch_every_min=20, lead_s=None)).running() as world:
        await asyncio.sleep(asked_at_s)
        world.runner.probe_now(by="desk")
        with pytest.raises(ControlError, match="already running"):
            world.runner.probe_now(by="desk")
        first = await world.next_report()
        assert world.server.service.statuses()[0].next_dispatch_at.minute == minutes[1]
        reports = [first, await world.next_report()]

    assert [report.dispatch_at.minute for report in reports] == minutes
    assert [report.trigger for report in reports] == ["request", "schedule"]
    assert {report.status for report in reports} == {"complete"}


@virtual
async def test_a_store_that_fails_stops_probing_but_not_the_service():
    async with World().running() as world:
        world.store_outages = 1
        report = await world.next_report()
        assert "store cannot be written" in world.server.service.problems()[0]
        assert not world.inverters["inv-1"].steps
        world.store_outages = 0
        assert (await world.next_report()).status == "complete"
        assert not world.server.service.problems()

    assert (report.status, report.reason) == (
        "skipped",
        "the store failed: database or disk is full",
    )


@virtual
async def test_health_fails_when_the_broker_is_lost_or_cycles_stop():
    async with World().running() as world:
        problems = world.server.service.problems
        with world.broker.outage():
            assert problems() == ["north: the broker cannot be reached"]
        assert problems() == []
        asyncio.get_running_loop().stall(200)
        assert problems() == [
            "north: no cycle has ended for 200 s. See the log, and restart the service",
            "north: the dispatcher has no report for the dispatch at 2027-01-04 00:03:00 UTC",
        ]
        await world.next_report()
        await asyncio.sleep(0.1)  # for its delivery
        assert problems() == []


@virtual
async def test_status_and_metrics_follow_the_cycle():
    async with World().running() as world:
        service = world.server.service
        with world.hosts["head"].under_fault(Crash()):
            await world.mid_probe()
            (during,) = service.statuses()
            await world.next_report()

            def sample(name, **labels):
                labels["feeder"] = FEEDER
                return service.metrics.registry.get_sample_value(f"gridprobe_{name}", labels)

            assert sample("cycles_total", status="degraded") == 1
            assert (sample("agents_online"), sample("agents")) == (3, 4)
            assert sample("estimate_valid") == 1

    assert during.cycle.step == "probe"
    assert [agent.id for agent in during.agents if not agent.online] == ["head"]
    assert (during.next_start_at.second, during.next_dispatch_at.minute) == (40, 1)
