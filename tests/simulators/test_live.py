"""The plant in real time, on a virtual clock."""

import asyncio
import io
import json
from itertools import count

import pytest

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.protocol.messages import Setpoint
from simulators.agents.drivers import driver_for
from simulators.devices.inverter import NOMINAL, Command
from simulators.faults.plant import Cloud, LoadStep, SlowInverter, StuckSensor, striking
from simulators.live import LivePlant
from simulators.plant import NOON_S
from tests.support.plants import only, trio
from tests.support.virtual.loop import run_virtually


def on_virtual_time(test):
    def run():
        run_virtually(test())

    return run


def at_noon(campaign=None, **options):
    return LivePlant(campaign or trio(), time_of_cycle=lambda: NOON_S, **options)


def p_kw(live, device):
    return live.measure(device)[0].p_kw


@on_virtual_time
async def test_a_sample_sees_only_the_steps_made_so_far():
    live = at_noon()
    at_rest = p_kw(live, "head")
    live.command("bat", Command(50, 0))
    half_way = p_kw(live, "head")
    live.command("pv", Command(30, 0))
    assert half_way - at_rest == pytest.approx(-50, abs=5)
    assert p_kw(live, "head") - half_way == pytest.approx(50, abs=5)


@on_virtual_time
async def test_loads_hold_through_a_probe_drift_by_slot_and_move_after_it():
    campaign = trio(uncertainty=only(load_prior=0.3, load_drift=0.001))
    live = LivePlant(campaign, time_of_cycle=count(0, 4 * 3600).__next__)
    seen = []
    for _ in range(2):
        live.command("bat", Command(10, 0))
        await asyncio.sleep(0.2)
        early = p_kw(live, "pv")
        await asyncio.sleep(0.8)
        assert p_kw(live, "pv") == early
        seen.append(early)
    live.command("bat", NOMINAL)
    assert 0 < abs(seen[1] - seen[0]) < 3
    assert abs(p_kw(live, "pv") - seen[1]) > 10


@on_virtual_time
async def test_the_source_holds_from_a_poll_to_its_probe_and_moves_when_nobody_probes():
    live = at_noon(trio(uncertainty=only(source_error_pu=0.02)))
    await asyncio.sleep(1000)
    polled = live.measure("head")[0].u_pu
    await asyncio.sleep(900)
    assert live.measure("head")[0].u_pu == polled
    await asyncio.sleep(1300)
    assert live.measure("head")[0].u_pu != pytest.approx(polled, abs=1e-6)


@on_virtual_time
async def test_true_loads_are_those_of_the_probe_not_of_the_cycle_after():
    campaign = trio(uncertainty=only(load_prior=0.3))
    live = LivePlant(campaign, time_of_cycle=count(0, 4 * 3600).__next__)
    before = live.take_true_loads()
    live.command("bat", Command(10, 0))
    live.measure("head")
    live.command("bat", NOMINAL)
    assert live.take_true_loads() == pytest.approx(before)
    assert live.take_true_loads() != pytest.approx(before)


@on_virtual_time
async def test_an_inverter_keeps_to_its_rating_its_sun_and_its_charge():
    battery = Inverter(id="bat", bus="6", kind="battery", kva=100, kwh=1)
    live = at_noon(trio(inverters=(battery, trio().inverters[1])))
    live.command("pv", Command(95, 95))
    live.command("bat", Command(100, 0))
    assert live.inverters["pv"].output_kva() == pytest.approx(80 + 60j)
    await asyncio.sleep(9)
    assert live.inverters["bat"].state_of_charge() == pytest.approx(0.25)
    await asyncio.sleep(10)
    assert live.inverters["bat"].output_kva() == 0


@on_virtual_time
async def test_the_trace_has_each_change_and_the_timer_reverts_a_forsaken_inverter():
    trace = io.StringIO()
    live = at_noon(trace=trace)
    driver = driver_for(live, live.campaign.inverters[1])
    await driver.restore()
    for slot in (1, 2):
        await driver.apply(Setpoint(p_kw=40, q_kvar=-25), slot=slot, revert_after_s=2)
        await asyncio.sleep(1.5)
    assert len(trace.getvalue().splitlines()) == 2
    await asyncio.sleep(1)
    lines = [json.loads(line) for line in trace.getvalue().splitlines()]
    assert list(lines[0]) == ["time", "agent", "slot", "p_kw", "q_kvar"]
    assert [list(line.values())[1:] for line in lines] == [
        ["pv", 1, 40, -25],
        ["pv", 2, 40, -25],
        ["pv", None, 80, 0],
    ]


@on_virtual_time
async def test_a_stuck_sensor_repeats_itself_until_the_fault_ends():
    live = at_noon()
    with striking(live, StuckSensor(agent="bat")):
        live.command("bat", Command(50, 0))
        assert p_kw(live, "bat") == pytest.approx(-60)
    assert p_kw(live, "bat") == pytest.approx(-10)


@on_virtual_time
async def test_a_slow_inverter_is_still_ramping_when_sampled():
    live = at_noon()
    with striking(live, SlowInverter(agent="bat", response_s=2)):
        live.command("bat", Command(100, 0))
        await asyncio.sleep(0.6)
        assert p_kw(live, "bat") == pytest.approx(30 - 60)
        await asyncio.sleep(1.5)
        assert p_kw(live, "bat") == pytest.approx(100 - 60)


@on_virtual_time
async def test_a_cloud_takes_pv_below_its_setpoint_and_spares_batteries():
    live = at_noon()
    live.command("pv", Command(60, 0))
    live.command("bat", Command(60, 0))
    with striking(live, Cloud(share=0.75)):
        assert (p_kw(live, "pv"), p_kw(live, "bat")) == pytest.approx((20 - 420, 0), abs=1e-6)
    assert p_kw(live, "pv") == pytest.approx(60 - 420)


@on_virtual_time
async def test_a_load_step_shows_at_once_and_goes_again():
    live = at_noon()
    assert p_kw(live, "bat") == pytest.approx(-60)
    with striking(live, LoadStep(bus="6", p_kw=25)):
        assert p_kw(live, "bat") == pytest.approx(-85)
    assert p_kw(live, "bat") == pytest.approx(-60)
