"""Slow inverters, SCADA points and a skipped probe, in the real service on virtual time."""

from concurrent.futures import Executor, Future

import numpy as np
import pytest

from orchestrator.campaign.sections.devices import Meter
from orchestrator.campaign.sections.limits import Limits
from orchestrator.service.numerics import Numerics
from simulators.agents.drivers import driver_for, limits_for
from simulators.agents.host import Host
from simulators.live import LivePlant
from simulators.plant import NOON_S
from tests.support.cycles import z_scores
from tests.support.plants import example
from tests.support.virtual.loop import virtual
from tests.support.virtual.world import World, toy_campaign


class AtOnce(Executor):
    def submit(self, job):
        done = Future()
        done.set_result(job())
        return done


def simulated_world(campaign):
    world, live = World(campaign), LivePlant(campaign, time_of_cycle=lambda: NOON_S)
    world.numerics = Numerics(AtOnce())
    for device in campaign.devices:
        world.hosts[device.id] = Host(
            feeder=campaign.name,
            agent_id=device.id,
            driver=driver_for(live, device),
            limits=limits_for(live, device),
            link=world.broker,
            disk={},
            clock=world.clock,
        )
    return world, live


@virtual
async def test_a_third_of_the_fleet_needs_ten_seconds_and_all_step_in_under_half_the_time():
    campaign = example(slots=12, dispatch_every_min=2, lead_s=110)
    inverters = [
        each.model_copy(update={"response_s": 0.1 if index % 3 else 10})
        for index, each in enumerate(campaign.inverters)
    ]
    world, live = simulated_world(campaign.model_copy(update={"inverters": tuple(inverters)}))
    async with world.running():
        report = await world.next_report()

    assert (report.status, report.estimate.findings) == ("complete", ()), report.reason
    assert report.plan.slots * report.plan.slot_s <= 0.1 * 12 * 10 / 0.8
    assert [x.id for x in report.plan.schedules] == [x.id for x in inverters]
    asked_kva = moved_kva = 0
    for schedule in report.plan.schedules[::3]:
        read_kva = [complex(x.p_kw, x.q_kvar) for x in report.readings if x.device == schedule.id]
        assert len(read_kva) == 12
        asked_kva += max(abs(x.kva - schedule.nominal.kva) for x in schedule.setpoints)
        moved_kva += abs(np.subtract(read_kva, read_kva[0])).max()
    assert moved_kva > 0.4 * asked_kva > 10
    assert abs(z_scores(report.estimate, live.take_true_loads())).max() < 4


@virtual
async def test_a_cycle_whose_probe_is_not_worth_making_only_measures_and_still_reports():
    campaign = example("demo", slots=4, dispatch_every_min=1, limits=Limits(min_gain=0.99))
    world, live = simulated_world(campaign)
    async with world.running():
        report = await world.next_report()

    assert (report.status, report.plan.schedules) == ("complete", ()), report.reason
    assert {agent.role for agent in report.agents} == {"measuring"}
    assert {load.bus for load in report.loads} == live.take_true_loads().keys()
    head_kw = [x.p_kw for x in report.readings if x.device == "head"]
    assert np.ptp(head_kw) > 0.5  # the customers go on, though nothing steps


def with_head(**keys):
    return toy_campaign().model_copy(update={"meters": (Meter(id="head", bus="bus-0", **keys),)})


@pytest.mark.parametrize("read_s", [0.005, 1.3])
@virtual
async def test_a_scada_point_gives_one_reading_and_may_be_late(read_s):
    async with World(with_head(scada=True, response_s=4)).running() as world:
        world.devices["head"].read_s = read_s
        report = await world.next_report()

    assert (report.status, report.dropped) == ("complete", ())
    assert [x.slot for x in report.readings if x.device == "head"] == [1]


@virtual
async def test_a_meter_that_lags_the_slots_is_dropped_alone():
    async with World(with_head(response_s=4)).running() as world:
        report = await world.next_report()

    assert {(x.agent, x.reason[:12]) for x in report.dropped} == {("head", "it needs 4 s")}
    assert len(report.readings) == 3 * 4
