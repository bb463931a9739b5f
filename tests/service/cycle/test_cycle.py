"""The real service and agents on virtual time, one mishap at a time."""

import asyncio
import json
from contextlib import ExitStack
from typing import get_args

import pytest

from orchestrator.probing.estimation.results import Estimate
from orchestrator.protocol import topics
from orchestrator.service.report import StepName
from simulators.faults.host import ClockSkew, Crash, Duplication, Latency, Partition
from tests.support.virtual.loop import virtual
from tests.support.virtual.numerics import POWER
from tests.support.virtual.world import FEEDER, World, toy_campaign

READINGS = 4 * 4
USABLE = "the estimate is usable"


def retained(world):
    return json.loads(world.broker.retained[topics.report(FEEDER)])


def part_of(report, agent_id):
    return next(agent for agent in report.agents if agent.id == agent_id)


@virtual
async def test_a_cycle_is_stored_and_retained_with_its_timeline():
    async with World().running() as world:
        report = await world.next_report()

    assert (report.status, len(report.readings)) == ("complete", READINGS)
    assert tuple(step.step for step in report.timeline) == get_args(StepName)
    assert world.stored() == [report]
    assert not world.spooled()
    message = retained(world)
    assert (message["cycle_id"], message["valid"]) == (report.cycle_id, True)
    assert 0 < message["age_s"] < 1
    assert message["loads"][0]["bus"] == "far"
    assert not report.public(report.valid_until)["valid"]


@virtual
async def test_the_report_is_retained_again_after_the_broker_restarts():
    async with World().running() as world:
        report = await world.next_report()
        await asyncio.sleep(0.5)  # until it has been delivered once
        with world.broker.outage():
            await asyncio.sleep(5)
        await asyncio.sleep(1)

    assert retained(world)["cycle_id"] == report.cycle_id
    assert retained(world)["age_s"] > 5


@virtual
async def test_each_cycle_starts_from_what_the_last_one_learned_even_after_a_restart():
    async with World().running() as world:
        first = await world.next_report()
        with world.server.under_fault(Crash()):
            await asyncio.sleep(1)
        second = await world.next_report()

    assert world.stored_cycle(first.cycle_id).calibration is None
    assert first.cycle_id.encode() in world.stored_cycle(second.cycle_id).calibration


@pytest.mark.parametrize(("down", "status"), [(1, "degraded"), (3, "skipped")])
@virtual
async def test_with_agents_missing_it_goes_on_if_what_is_left_supports_it(down, status):
    async with World().running() as world:
        with ExitStack() as faults:
            for agent in list(world.inverters)[:down]:
                faults.enter_context(world.hosts[agent].under_fault(Crash()))
            report = await world.next_report()
        following = await world.next_report()

    assert (report.status, following.status) == (status, "complete")
    assert report.reason == (f"{USABLE}; inv-1: offline" if down == 1 else "too few devices")


@pytest.mark.parametrize(("least_devices", "status"), [(3, "degraded"), (4, "skipped")])
@virtual
async def test_a_drop_out_at_arming_is_checked_again(least_devices, status):
    async with World().running() as world:
        world.numerics.least_devices = least_devices
        await world.step("plan")
        with world.hosts["inv-1"].under_fault(Partition()):
            report = await world.next_report()
            await asyncio.sleep(10)

    assert report.status == status
    assert part_of(report, "inv-1").problem == "it did not answer its plan"
    assert not world.inverters["inv-1"].steps
    assert bool(world.inverters["inv-2"].steps) == (status == "degraded")


@virtual
async def test_a_strict_campaign_gives_no_estimate_from_too_few_results():
    async with World(toy_campaign(strict=True)).running() as world:
        world.numerics.least_devices = 4
        await world.mid_probe()
        with world.hosts["inv-1"].under_fault(Partition()):
            report = await world.next_report()

    assert (report.status, report.loads) == ("failed", ())
    assert "too few devices reported" in report.reason


@virtual
async def test_a_wrong_clock_is_corrected_and_an_unmeasurable_one_left_out():
    async with World().running() as world:
        with (
            world.hosts["inv-1"].under_fault(ClockSkew(offset_s=-86_400)),
            world.hosts["inv-2"].under_fault(Latency(delay_s=0.3)),
        ):
            report = await world.next_report()

    assert part_of(report, "inv-1").clock_offset_s == pytest.approx(-86_400, abs=0.01)
    skewed, true = (world.inverters[name].steps[0].at_s for name in ("inv-1", "inv-3"))
    assert skewed == pytest.approx(true, abs=0.002)
    assert "its clock is known to 0.30" in part_of(report, "inv-2").problem
    assert not world.inverters["inv-2"].steps


@virtual
async def test_a_late_step_spoils_its_slot_for_everyone():
    async with World().running() as world:
        await world.mid_probe()
        world.inverters["inv-1"].write_s = 0.7
        await asyncio.sleep(1.2)
        world.inverters["inv-1"].write_s = 0.005
        report = await world.next_report()

    assert report.status == "degraded"
    assert report.reason == f"{USABLE}; 4 samples were late; if that recurs, lengthen slot_s"
    assert {reading.slot for reading in report.readings} == {1, 2, 4}
    assert {(dropped.slot, dropped.reason[:9]) for dropped in report.dropped} == {(3, "late step")}
    assert part_of(report, "inv-1").step_delay_s == pytest.approx(0.7, abs=0.01)


@pytest.mark.parametrize(("read_s", "reason"), [(0.5, "late: sampled"), (None, "no answer")])
@virtual
async def test_a_late_or_failed_sample_is_dropped_alone(read_s, reason):
    async with World().running() as world:
        meter = world.devices["head"]
        await world.mid_probe()
        meter.read_s, meter.readable = read_s or 0.005, read_s is not None
        await asyncio.sleep(0.7)
        meter.read_s, meter.readable = 0.005, True
        report = await world.next_report()

    (dropped,) = report.dropped
    assert (dropped.agent, dropped.slot, len(report.readings)) == ("head", 2, READINGS - 1)
    assert reason in dropped.reason
    assert ("1 sample was late" if read_s else "head: 1 sample was unusable") in report.reason


@virtual
async def test_one_excursion_aborts_the_cycle_for_all():
    async with World().running() as world:
        await world.mid_probe()
        world.inverters["inv-2"].u_pu = 1.15
        await asyncio.sleep(0.3)
        assert all(inverter.at_nominal for inverter in world.inverters.values())

    (report,) = world.stored()
    assert (report.status, report.loads) == ("aborted", ())
    assert report.reason.startswith("inv-2 tripped: voltage 1.1500 pu")


@virtual
async def test_late_readings_complete_the_stored_cycle_and_copies_change_nothing():
    async with World().running() as world:
        await world.mid_probe()
        host = world.hosts["inv-1"]
        with host.under_fault(Duplication(within_s=10)):
            with host.under_fault(Partition()):
                first = await world.next_report()
            revised = await world.next_report("revised")
            await asyncio.sleep(12)

    assert (first.status, first.reason) == ("degraded", f"{USABLE}; inv-1: it sent no readings")
    assert (revised.status, revised.revision, len(revised.readings)) == ("complete", 1, READINGS)
    assert world.stored() == [revised]
    assert retained(world)["revision"] == 1
    assert not world.spooled()


@virtual
async def test_a_cycle_that_outlives_its_service_is_completed_by_the_next():
    async with World().running() as world:
        await world.mid_probe()
        with world.server.under_fault(Crash()):
            await asyncio.sleep(4)
        report = await world.next_report("revised")

    assert (report.status, report.interrupted, len(report.readings)) == ("degraded", True, READINGS)
    assert len(world.inverters["inv-1"].steps) == 4


@virtual
async def test_the_deadline_holds_against_a_slow_estimate():
    async with World().running() as world:
        world.numerics.estimate_s = 100
        report = await world.next_report()
        world.numerics.estimate_s = 1
        following = await world.next_report()

    assert (report.status, following.status) == ("failed", "complete")
    assert report.reason == "the deadline came during the estimate step; raise lead_s"
    assert report.finished_at < report.dispatch_at


@virtual
async def test_a_poor_estimate_is_never_published_and_a_crash_costs_one_cycle():
    async with World().running() as world:
        good = world.numerics.estimate

        async def poor(*_):
            loads = ({"bus": "far", "support": "both", "phases": (), **POWER},)
            return Estimate(good=False, reason="it does not fit", loads=loads, total=POWER), b"x"

        world.numerics.estimate = poor
        report = await world.next_report()
        assert (retained(world)["loads"], retained(world)["valid"]) == ([], False)
        world.numerics.estimate = lambda *_: 1 / 0
        crashed = await world.next_report()
        world.numerics.estimate = good
        last = await world.next_report()

    assert (report.status, report.reason) == ("failed", "no good estimate: it does not fit")
    assert "p_sigma_kw" not in json.dumps(report.public(report.finished_at))
    assert (crashed.status, last.status) == ("failed", "complete")
    assert world.stored_cycle(last.cycle_id).calibration is None
