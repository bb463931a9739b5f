"""What the driver writes, in what order, and that it leaves things as it found them."""

import pytest

from orchestrator.agent.driver import DeviceError
from orchestrator.errors import InputError
from orchestrator.protocol.messages import Setpoint
from tests.support.sunspec import COMMON, LEGACY_PV, Scripted, changed, driving

STEP = Setpoint(p_kw=5, q_kvar=-2)
BATTERY_700 = [
    {"ID": 701, "W": 1500, "Var": 0, "VL1": 230, "W_SF": 0, "Var_SF": 0, "V_SF": 0},
    {"ID": 702, "WMaxRtg": 10, "VarMaxInjRtg": 44, "VarMaxAbsRtg": 40, "W_SF": 3, "Var_SF": 2},
    {
        "ID": 704, "WSetEna": 1, "WSetMod": 1, "WSet": 1500, "WSet_SF": 0,
        "WSetRvrt": 0, "WSetEnaRvrt": 0, "WSetRvrtTms": 0,
        "VarSetEna": 0, "VarSetMod": 0, "VarSetPct": 0, "VarSetPct_SF": 0, "VarSetRvrtTms": 0,
    },
    {"ID": 705, "Ena": 1, "NCrv": 0, "NPt": 0},
    {"ID": 713, "SoC": 640, "Pct_SF": -1},
]  # fmt: skip


async def step(driver, setpoint=STEP):
    await driver.apply(setpoint, slot=1, revert_after_s=1.2)


async def test_capability_comes_from_either_family_with_absorption_negative():
    async with driving(Scripted(LEGACY_PV)) as driver:
        pv = await driver.capability()
    async with driving(Scripted(BATTERY_700), kind="battery") as driver:
        battery = await driver.capability()
    assert (pv.p_min_kw, pv.p_max_kw, pv.q_min_kvar, pv.q_max_kvar) == (0.1, 8, -4, 4.4)
    assert (battery.p_min_kw, battery.p_max_kw, battery.q_min_kvar) == (-10, 10, -4)
    assert battery.state_of_charge == pytest.approx(0.64)


async def test_the_timer_is_set_before_the_value_and_the_enable_point_last():
    device = Scripted(LEGACY_PV)
    async with driving(device) as driver:
        await step(driver)
    assert device.writes == [
        ("VArPct_RvrtTms", 2), ("VArPct_Mod", 2), ("VArMaxPct", -50), ("VArPct_Ena", 1),
        ("WMaxLimPct_RmpTms", 0), ("WMaxLimPct_RvrtTms", 2), ("WMaxLimPct", 50), ("WMaxLim_Ena", 1),
    ]  # fmt: skip


@pytest.mark.parametrize(("models", "kind"), [(LEGACY_PV, "pv"), (BATTERY_700, "battery")])
async def test_every_setting_returns_with_the_volt_var_mode_that_the_setpoint_displaced(
    models, kind
):
    device = Scripted(models)
    displace = {"VArPct_Ena": (126, "ModEna"), "VarSetEna": (705, "Ena")}
    device.on_write = {name: lambda at=at: device.put(*at, 0) for name, at in displace.items()}
    found, disk = device.settings(), {}
    async with driving(device, disk, kind=kind) as driver:
        await step(driver)
        await step(driver, Setpoint(p_kw=3, q_kvar=1))
        assert device.settings() != found
        await driver.restore()
    assert device.settings() == found
    assert not disk


async def test_a_restarted_agent_restores_from_its_disk_and_otherwise_writes_nothing():
    device, disk = Scripted(LEGACY_PV), {}
    found = device.settings()
    async with driving(device, disk, quirks={"suspend_reactive_modes": True}) as driver:
        await driver.restore()
        assert not device.writes
        await step(driver)
    assert device.get(126, "ModEna") == 0
    async with driving(device, disk) as driver:
        await driver.restore()
    assert device.settings() == found


async def test_a_damaged_record_of_the_settings_is_not_passed_over():
    with pytest.raises(InputError, match="Check the inverter's settings by hand"):
        async with driving(Scripted(LEGACY_PV), {"found.json": b"[[12"}):
            pass


async def test_the_timer_is_told_to_bring_back_a_standing_setpoint():
    device = Scripted(BATTERY_700)
    async with driving(device, kind="battery") as driver:
        await step(driver)
        await step(driver)
    reverts = [device.get(704, name) for name in ("WSet", "WSetRvrt", "WSetEnaRvrt", "WSetRvrtTms")]
    assert reverts == [5000, 1500, 1, 2]


async def test_a_standing_limit_that_the_timer_would_drop_is_left_alone():
    device = Scripted(changed(LEGACY_PV, 123, WMaxLim_Ena=1, WMaxLimPct=800))
    async with driving(device) as driver:
        capability = await driver.capability()
        with pytest.raises(DeviceError, match="no usable control for part of the setpoint"):
            await step(driver)
        await step(driver, Setpoint(p_kw=8, q_kvar=1))
    assert capability.p_min_kw == capability.p_max_kw == 8
    assert not [name for name, _ in device.writes if name.startswith("WMax")]


async def test_no_revert_timer_needs_the_opt_in():
    models = changed(LEGACY_PV, 123, WMaxLimPct_RvrtTms=None, VArPct_RvrtTms=None)
    device = Scripted(models)
    async with driving(device) as driver:
        with pytest.raises(DeviceError, match="allow_no_revert_timer"):
            await step(driver)
    assert not device.writes
    async with driving(device, allow_no_revert_timer=True) as driver:
        await step(driver)
    assert device.get(123, "WMaxLimPct") == 50


async def test_a_refused_write_is_named_and_the_rest_is_still_restored():
    device = Scripted(LEGACY_PV)
    async with driving(device) as driver:
        await step(driver)
        device.refused = {"VArPct_Ena"}
        with pytest.raises(DeviceError, match="refused the write of VArPct_Ena = 0: illegal value"):
            await driver.restore()
        assert device.get(123, "WMaxLim_Ena") == 0
        assert device.get(123, "VArPct_RvrtTms") == 2  # still guarded
        device.refused = set()
        await driver.restore()
    assert device.get(123, "VArPct_Ena") == 0


async def test_a_write_that_the_device_ignores_is_caught_by_reading_back():
    device = Scripted(LEGACY_PV)
    device.on_write["WMaxLimPct_RvrtTms"] = lambda: device.put(123, "WMaxLimPct_RvrtTms", 0)
    async with driving(device, quirks={"read_back_s": 0.1}) as driver:
        with pytest.raises(
            DeviceError, match="WMaxLimPct_RvrtTms was set to 2 and reads back as 0"
        ):
            await step(driver)


async def test_pv_is_never_limited_to_zero_nor_touched_at_night():
    device = Scripted(LEGACY_PV)
    async with driving(device) as driver:
        await step(driver, Setpoint(p_kw=0, q_kvar=0))
        assert device.get(123, "WMaxLimPct") == 1
        await driver.restore()
        device.put(103, "W", 0)
        await driver.capability()
        await step(driver, Setpoint(p_kw=0, q_kvar=1))
        assert device.get(123, "WMaxLim_Ena") == 0


async def test_fronius_has_its_enable_point_toggled():
    device = Scripted([COMMON | {"Mn": "Fronius"}, *LEGACY_PV])
    async with driving(device) as driver:
        await step(driver)
        await step(driver)
    assert [value for name, value in device.writes if name == "WMaxLim_Ena"] == [1, 0, 1]


async def test_stored_parameters_are_never_written():
    device = Scripted([COMMON | {"Mn": "SMA"}, *changed(LEGACY_PV, 123, WMaxLim_Ena=1)])
    async with driving(device, allow_no_revert_timer=True) as driver:
        assert "stored in flash" in (await driver.describe())["Reactive control 123.VArMaxPct"]
        await step(driver, Setpoint(p_kw=5, q_kvar=0))
        await driver.restore()
    assert device.writes == [("WMaxLimPct", 50), ("WMaxLimPct", 100)]


async def test_a_stored_volt_var_switch_is_not_suspended():
    device = Scripted(LEGACY_PV)
    quirks = {"stored_points": ["ModEna"], "suspend_reactive_modes": True}
    async with driving(device, quirks=quirks) as driver:
        await step(driver)
        await driver.restore()
    assert "ModEna" not in dict(device.writes)
