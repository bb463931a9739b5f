"""Discovery and measurements."""

import asyncio
import cmath
import json
import os
import tty
from contextlib import contextmanager
from importlib.resources import files

import pytest
from pymodbus.server import ModbusSerialServer

from orchestrator.agent.driver import DeviceError, InverterDriver
from orchestrator.errors import InputError
from orchestrator.protocol.messages import Setpoint
from simulators.devices.sunspec.registers import serve_modbus
from tests.support.sunspec import COMMON, LEGACY_PV, Scripted, changed, driving, open_driver

METER = {
    "ID": 203, "PhVphA": 2300, "PhVphB": 2323, "PhVphC": 2277, "V_SF": -1,
    "W": 600, "WphA": 100, "WphB": 200, "WphC": 300, "W_SF": 1,
    "VAR": -60, "VARphA": -10, "VARphB": -20, "VARphC": -30, "VAR_SF": 0,
}  # fmt: skip
AS_METER = {"kind": "meter", "meter": {"positive": "export"}}


def rows(phases):
    return [(x.phase, *(v and round(v, 6) for v in (x.u_pu, x.p_kw, x.q_kvar))) for x in phases]


async def test_reads_the_1547_device_that_pysunspec2_ships():
    shipped = json.loads((files("sunspec2") / "tests/test_data/device_1547.json").read_text())
    device = Scripted(model for model in shipped["models"] if model["ID"] != 0xFFFF)
    async with driving(device, phases=("a", "b", "c"), nominal_v=12) as driver:
        # The file spells VL3 by an older name, so that voltage is not implemented.
        assert rows(await driver.measure()) == [
            ("a", 1, 3.2, 0.08),
            ("b", 1, 3.3, 0.08),
            ("c", None, 3.5, 0.04),
        ]
        described = await driver.describe()
        assert described["Inverter"] == "SunSpecTest Test-1547-1 1.2.3 sn-123456789"
        assert described["Inverter's models"].endswith("711, 712, 713")
        assert described["Reactive modes in force"].startswith("705.Ena")
        with pytest.raises(DeviceError, match="has no control"):
            await driver.capability()


@pytest.mark.parametrize("base", [40000, 0, 50000])
async def test_finds_the_map_at_each_base_address(base):
    async with driving(Scripted([COMMON, METER], base), **AS_METER) as driver:
        assert rows(await driver.measure()) == [("", 1, 6, -0.06)]
        assert not isinstance(driver, InverterDriver)


async def test_a_device_with_no_map_or_no_meter_says_what_to_check():
    with pytest.raises(DeviceError, match=r"no SunSpec map.*unit number"):
        async with driving(Scripted([COMMON, METER], base=1234), **AS_METER):
            pass
    with pytest.raises(
        InputError, match=r"no meter model \(201, 202, 203, 204, 211.*\), only 1, 103"
    ):
        async with driving(Scripted([COMMON, *LEGACY_PV]), meter={"positive": "export"}):
            pass


async def test_terminals_take_the_feeders_phases_and_the_meters_signs():
    meter = {"positive": "import", "reactive_positive": "export"}
    async with driving(
        Scripted([METER]), kind="meter", meter=meter, phases=("c", "a", "b")
    ) as driver:
        assert rows(await driver.measure()) == [
            ("c", 1, -1, -0.01),
            ("a", 1.01, -2, -0.02),
            ("b", 0.99, -3, -0.03),
        ]


async def test_a_delta_meter_gives_voltages_to_the_star_point():
    corners = [cmath.rect(230, 0), cmath.rect(220, -2.0), cmath.rect(236, 2.15)]
    sides = {
        name: round(10 * abs(corners[i] - corners[(i + 1) % 3]))
        for i, name in enumerate(["PhVphAB", "PhVphBC", "PhVphCA"])
    }
    device = Scripted([{"ID": 204, "V_SF": -1, **sides}])
    async with driving(device, **AS_METER, phases=("a", "b", "c")) as driver:
        phases = await driver.measure()
    expected = [abs(corner - sum(corners) / 3) / 230 for corner in corners]
    assert [x.u_pu for x in phases] == pytest.approx(expected, abs=3e-4)
    assert {x.p_kw for x in phases} == {None}


async def test_a_scale_factor_that_changes_at_run_time_is_followed():
    device = Scripted([METER])
    async with driving(device, **AS_METER) as driver:
        await driver.measure()
        device.put(203, "W_SF", -1)
        assert (await driver.measure())[0].p_kw == pytest.approx(0.06)


async def test_what_is_not_implemented_is_never_made_up():
    device = Scripted([METER | {"W_SF": None, "VAR": None, "VARphC": None}])
    async with driving(device, **AS_METER) as driver:
        assert rows(await driver.measure()) == [("", 1, None, None)]
        device.put(203, "V_SF", None)
        device.put(203, "VAR_SF", None)
        with pytest.raises(DeviceError, match="model 203 as not implemented"):
            await driver.measure()
    async with driving(Scripted(LEGACY_PV), phases=("a", "b", "c")) as driver:
        assert {x.p_kw for x in await driver.measure()} == {None}  # 103 has only the total


async def test_a_silent_device_times_out_and_is_then_usable_again():
    device = Scripted([METER])
    async with driving(device, **AS_METER, quirks={"timeout_s": 0.4}) as driver:
        device.silent = True
        with pytest.raises(DeviceError, match=r"did not answer a read at 40\d+ of unit 1 in 0.4 s"):
            await driver.measure()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(driver.measure(), 0.05)
        device.silent = False
        assert rows(await driver.measure()) == [("", 1, 6, -0.06)]


async def test_a_meter_on_another_unit_shares_the_one_connection():
    units = [Scripted([COMMON, *LEGACY_PV]).as_unit(71), Scripted([METER]).as_unit(200)]
    async with serve_modbus(units, 0) as port:
        meter = {"unit": 200, "positive": "export"}
        async with open_driver(port=port, make="kostal", meter=meter) as driver:
            assert (await driver.measure())[0].p_kw == 6
            assert (await driver.capability()).nominal.p_kw == 8
            assert driver._reported.points.connection is driver._points.connection


async def test_a_device_with_no_ratings_needs_them_in_the_settings():
    models = [model for model in LEGACY_PV if model["ID"] != 120]
    async with driving(Scripted(models)) as driver:
        with pytest.raises(DeviceError, match="Set `rated_kw`"):
            await driver.capability()
    async with driving(Scripted(models), rated_kw=9, rated_kvar=3) as driver:
        capability = await driver.capability()
    assert (capability.kva, capability.q_min_kvar) == (9, -3)


@contextmanager
def null_modem():
    """Two pseudo-terminals, each of which receives what is written to the other."""
    loop, ends = asyncio.get_running_loop(), [os.openpty(), os.openpty()]
    for (near, terminal), (far, _) in zip(ends, reversed(ends), strict=True):
        tty.setraw(terminal)
        loop.add_reader(near, lambda near=near, far=far: os.write(far, os.read(near, 512)))
    yield [os.ttyname(terminal) for _, terminal in ends]
    for near, terminal in ends:
        loop.remove_reader(near)
        os.close(near)
        os.close(terminal)


async def test_reads_and_controls_over_modbus_rtu():
    device = Scripted(changed(LEGACY_PV, 103, W=7000))
    with null_modem() as (device_end, agent_end):
        server = ModbusSerialServer([device.as_unit(3)], port=device_end, baudrate=9600)
        await server.serve_forever(background=True)
        async with open_driver(
            host=None, serial_port=agent_end, unit=3, no_local_load=True
        ) as driver:
            assert (await driver.measure())[0].p_kw == 7
            await driver.apply(Setpoint(p_kw=5, q_kvar=0), slot=1, revert_after_s=2)
        await server.shutdown()
    assert device.get(123, "WMaxLimPct") == 50


async def test_a_cancellation_is_obeyed_whichever_turn_of_the_loop_it_meets():
    async def read_for_ever():
        while True:
            await driver.measure()

    async with driving(Scripted([METER]), **AS_METER) as driver:
        for turns in range(1, 40):
            reading = asyncio.create_task(read_for_ever())
            for _ in range(turns):
                await asyncio.sleep(0)
            reading.cancel()
            await asyncio.wait([reading], timeout=5)
            assert reading.cancelled(), f"went on after a cancellation in turn {turns}"
