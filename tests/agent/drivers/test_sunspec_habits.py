"""What real SunSpec devices send and need, and the profiles that describe them."""

import asyncio
import json
import math

import pytest
import yaml
from pymodbus.constants import ExcCodes

from orchestrator.agent.disk import Folder
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.config import read_agent_config
from orchestrator.agent.drivers.gateway import open_device
from orchestrator.agent.drivers.sunspec.profile import fitting, read_profiles
from orchestrator.errors import InputError
from orchestrator.protocol.messages import Setpoint
from simulators.devices.sunspec.registers import serve_modbus
from tests.agent.drivers.test_sunspec_reading import AS_METER, METER, rows
from tests.support import ROOT
from tests.support.sunspec import COMMON, DEVICE, LEGACY_PV, Scripted, changed, driving

ABC = ("a", "b", "c")
NO_VOLTAGES = METER | dict.fromkeys(["PhVphA", "PhVphB", "PhVphC"])
NO_TIMER = {"allow_no_revert_timer": True}


async def step(driver, p_kw=5):
    await driver.apply(Setpoint(p_kw=p_kw, q_kvar=0), slot=1, revert_after_s=2)


def limits(device):
    return [value for name, value in device.writes if name == "WMaxLimPct"]


class Glitching(Scripted):
    """Gives each of `glitches` in turn: an exception code, zeros (0), or a true answer (None)."""

    glitches = ()

    async def _access(self, function, start, address, count, registers, written):
        glitch, *self.glitches = self.glitches or [None]
        if glitch:
            return ExcCodes(glitch)
        refusal = await super()._access(function, start, address, count, registers, written)
        if glitch == 0 and not written:
            registers[address - start : address - start + count] = [0] * count
        return refusal


@pytest.mark.parametrize("model", [111, 112, 113, 211, 212, 213, 214])
async def test_floating_point_models_are_read(model):
    q, keys = ("VAr", {}) if model < 200 else ("VAR", AS_METER)
    device = Scripted([{"ID": model, "PhVphA": 235.75, "W": 177.5, q: -20.25}])
    async with driving(device, phases=["b"], **keys) as driver:
        assert rows(await driver.measure()) == [("b", 1.025, 0.1775, -0.02025)]
        device.put(model, "W", math.inf)
        assert (await driver.measure())[0].p_kw is None


@pytest.mark.parametrize("glitch", [0, 5, 6, 10, 11])
@pytest.mark.parametrize("every", [2, 3])
async def test_zeros_and_busy_answers_are_asked_again_at_every_stage(glitch, every):
    device = Glitching([COMMON, *LEGACY_PV])
    found, device.glitches = device.settings(), ([glitch] + [None] * (every - 1)) * 100
    async with driving(device) as driver:
        assert rows(await driver.measure()) == [("", 1, 8, 0)]
        await step(driver)
        await driver.restore()
    assert limits(device) == [50, 100]
    assert device.settings() == found


@pytest.mark.parametrize(("glitch", "cause"), [(0, "only zeros"), (11, "no answer from that unit")])
async def test_a_glitch_that_lasts_is_a_failed_read(glitch, cause):
    device = Glitching([METER])
    async with driving(device, **AS_METER, quirks={"timeout_s": 0.5}) as driver:
        device.glitches = [glitch] * 1000
        with pytest.raises(DeviceError, match=cause):
            await driver.measure()


async def test_zeros_that_last_are_not_taken_for_a_scale_factor():
    device = Glitching(LEGACY_PV)
    async with driving(device) as driver:
        await step(driver)
        device.glitches = [0] * 3
        with pytest.raises(DeviceError, match="only zeros for model 123"):
            await step(driver)
    assert limits(device) == [50]


@pytest.mark.parametrize(("stale_pct", "heeds_only_when_on"), [(100, True), (30, False)])
async def test_pv_is_released_though_switching_the_limit_off_does_not(
    stale_pct, heeds_only_when_on
):
    def obey():
        if device.get(123, "WMaxLim_Ena") or not heeds_only_when_on:
            device.put(103, "W", min(8000, 100 * device.get(123, "WMaxLimPct")))

    device = Scripted(changed(LEGACY_PV, 123, WMaxLimPct=10 * stale_pct))
    device.on_write = {"WMaxLimPct": obey, "WMaxLim_Ena": obey}
    async with driving(device) as driver:
        await step(driver)
        assert device.get(103, "W") == 5000
        await driver.restore()
        await driver.check_nominal(settled=True)
        assert await driver.check_nominal(settled=True) is None
    assert (device.get(103, "W"), device.get(123, "WMaxLim_Ena")) == (8000, 0)


async def test_a_zero_rating_or_setting_is_not_given():
    zeros = {"ID": 121, "WMax": 0, "WMax_SF": 0, "VAMax": 0, "VAMax_SF": 0}
    async with driving(Scripted([*changed(LEGACY_PV, 120, VARtg=0, VARtg_SF=0), zeros])) as driver:
        assert (await driver.capability()).kva == 10


async def test_an_unwired_terminal_has_no_voltage_but_a_lost_phase_reads_zero():
    device = Scripted([METER | {"PhVphB": 12}])
    async with driving(device, **AS_METER, phases=ABC) as driver:
        assert [x.u_pu for x in await driver.measure()] == pytest.approx([1, None, 0.99])
        device.put(203, "PhVphC", 0)
        assert [x.u_pu for x in await driver.measure()] == pytest.approx([1, None, 0])
    async with driving(device, **AS_METER) as driver:
        assert (await driver.measure())[0].u_pu == pytest.approx(1)
    async with driving(Scripted([METER]), **AS_METER, phases=["unwired", "c", "a"]) as driver:
        assert rows(await driver.measure()) == [("c", 1.01, 2, -0.02), ("a", 0.99, 3, -0.03)]


@pytest.mark.parametrize(
    ("points", "phases"),
    [
        ({"PhV": 2300}, ["a"]),
        ({"PhVphA": 0, "PhVphB": 2300}, ["a"]),
        ({"PhVphAB": 2300}, ["a"]),
        ({"PPV": 2300, "PhV": 0}, ["a"]),
        ({"PhV": 2300}, "balanced"),
        ({"PPV": 3984}, "balanced"),
        ({"PhVphBC": 3984}, "balanced"),
    ],
)
async def test_a_voltage_given_in_only_one_point_is_found(points, phases):
    async with driving(Scripted([NO_VOLTAGES | points]), **AS_METER, phases=phases) as driver:
        assert (await driver.measure())[0].u_pu == pytest.approx(1, abs=1e-4)


async def test_phases_left_at_zero_beside_a_total_are_not_readings():
    device = Scripted([METER | dict.fromkeys(["WphA", "WphB", "WphC"], 0)])
    async with driving(device, **AS_METER, phases=ABC) as driver:
        assert {x.p_kw for x in await driver.measure()} == {None}


async def test_an_inverter_that_reads_its_own_output_shares_it_among_its_phases():
    device = Scripted(changed(LEGACY_PV, 103, W=9000))
    async with driving(device, reads="output", phases=ABC) as driver:
        assert [x.p_kw for x in await driver.measure()] == [3, 3, 3]


async def test_of_several_meters_the_user_chooses():
    second = [COMMON | {"key": 2, "Opt": "Export+Import"}, METER | {"key": 3, "W": -70}]
    device = Scripted([COMMON, *LEGACY_PV, METER, *second])
    for meter in ({}, {"number": 3}):
        with pytest.raises(InputError, match=r"(?s)`number`.*1: .*6 kW.*2: .*Import.*-0.7 kW"):
            async with driving(device, meter={"positive": "export", **meter}):
                pass
    async with driving(device, meter={"positive": "export", "number": 2}) as driver:
        assert (await driver.measure())[0].p_kw == pytest.approx(-0.7)


async def test_an_inverters_model_can_serve_as_the_meter():
    keys = {"kind": "meter", "meter": {"positive": "import", "model": 103}}
    async with driving(Scripted(LEGACY_PV), **keys) as driver:
        assert (await driver.measure())[0].p_kw == -8


async def test_a_device_that_refuses_function_16_gets_function_6():
    class Single(Scripted):
        def write(self, function, address, data):
            return ExcCodes(1) if function == 16 else super().write(function, address, data)

    device = Single(LEGACY_PV)
    async with driving(device) as driver:
        await step(driver)
    assert (device.get(123, "WMaxLimPct"), device.get(123, "WMaxLim_Ena")) == (50, 1)


@pytest.mark.parametrize("enabled", [0, 1])
@pytest.mark.parametrize("echoes", [False, True])
async def test_a_limit_that_reads_zero_is_never_written_back(enabled, echoes):
    device = Scripted(changed(LEGACY_PV, 123, WMaxLimPct=0, WMaxLim_Ena=enabled))
    if not echoes:
        device.on_write["WMaxLimPct"] = lambda: device.put(123, "WMaxLimPct", 0)
    async with driving(device, quirks={"unread_limit_pct": 90}, **NO_TIMER) as driver:
        await step(driver)
        await driver.restore()
    assert (limits(device), device.get(123, "WMaxLim_Ena")) == ([50, 90], enabled)


@pytest.mark.parametrize(("limit", "watts"), [(300, 8000), (0, 300)])
async def test_a_limit_whose_true_value_is_unknown_is_left_alone(limit, watts):
    models = changed(changed(LEGACY_PV, 103, W=watts), 123, WMaxLimPct=limit, WMaxLim_Ena=1)
    async with driving(Scripted(models), **NO_TIMER) as driver:
        box = await driver.capability()
    assert box.p_min_kw == box.p_max_kw


async def test_a_limit_stays_between_standby_and_the_output_found():
    coarse = changed(LEGACY_PV, 123, WMaxLimPct=10, WMaxLimPct_SF=1)
    for models, lowest in (([COMMON | {"Mn": "Fronius"}, *LEGACY_PV], 10), (coarse, 10)):
        device = Scripted(models)
        async with driving(device) as driver:
            await step(driver, 0)
            await step(driver, 10)
        assert limits(device) == [lowest, 80]


async def test_no_stored_point_of_model_704_is_written():
    points = {"WMaxLimPctEna": 1, "WMaxLimPct": 100, "WMaxLimPct_SF": 0, "WMaxLimPctRvrtTms": 0}
    points |= {"WMaxLimPctRvrt": 0, "WMaxLimPctEnaRvrt": 0}
    device = Scripted([COMMON | {"Mn": "SMA Solar"}, *LEGACY_PV[:2], {"ID": 704, **points}])
    async with driving(device, **NO_TIMER) as driver:
        await step(driver)
        await step(driver, 6)
        await driver.restore()
    assert device.writes == [("WMaxLimPct", 50), ("WMaxLimPct", 60), ("WMaxLimPct", 100)]


@pytest.mark.parametrize(("found", "left"), [(70, 70), (0, 100)])
async def test_settings_saved_by_version_0_1_are_restored(found, left):
    device = Scripted(changed(LEGACY_PV, 123, WMaxLimPct=400, WMaxLim_Ena=1))
    values = {"WMaxLimPct": found, "WMaxLim_Ena": 1, "WMaxLimPct_RvrtTms": 0}
    saved = [{"model": 123, "values": values, "enable": "WMaxLim_Ena"}]
    disk = {"found.json": json.dumps(saved).encode()}
    async with driving(device, disk) as driver:
        await driver.restore()
    assert (limits(device), disk) == ([left], {})


@pytest.mark.parametrize("trouble", ["cannot keep the agent's files", "no meter model"])
async def test_an_agent_that_cannot_start_restores_the_inverter_first(
    tmp_path, monkeypatch, trouble
):
    def read_only(*_):
        raise OSError(30, "Read-only file system")

    def configured(**device):
        keys = {"feeder": "f", "id": "a", "broker": "mqtt://127.0.0.1", "state_dir": "state"}
        keys["device"] = DEVICE | {"port": port, "no_local_load": True} | device
        (tmp_path / "agent.yaml").write_text(yaml.safe_dump(keys))
        return open_device(read_agent_config(tmp_path / "agent.yaml"))

    device, meter = Scripted(LEGACY_PV), {}
    async with serve_modbus([device.as_unit()], 0) as port:
        async with configured() as driver:
            await step(driver)
        if "meter" in trouble:
            meter = {"meter": {"positive": "export"}}
        else:
            monkeypatch.setattr(Folder, "__setitem__", read_only)
            monkeypatch.setattr(Folder, "__delitem__", read_only)
        with pytest.raises(InputError, match=trouble):
            async with configured(**meter):
                pass
    assert (limits(device), device.get(123, "WMaxLim_Ena")) == ([50, 100], 0)


async def test_a_users_profile_is_matched_by_make_and_model_before_ours(tmp_path):
    common = "sources: [our bench]\ntried_on_hardware: true\n"
    (tmp_path / "a.yaml").write_text(f"make: Acme Power\n{common}")
    (tmp_path / "b.yml").write_text(f"make: acme power\nmodels: [X*]\n{common}")
    (tmp_path / "symo.yaml").write_text(
        f"make: Fronius\nmodels: [Symo*]\n{common}quirks: {{min_limit_pct: 20}}"
    )
    profiles = read_profiles(tmp_path)
    plates = {
        ("ACME Power, Inc.", "x-1"): "b",
        ("Acme Power", "Y"): "a",
        ("Acme", "X"): None,
        ("Smart Solar", ""): None,
        ("Fronius", "Primo"): "fronius",
        ("FranklinWH Technologies Co., Ltd", "aGate X"): "franklinwh",
    }
    assert {plate: next(iter(fitting(profiles, *plate)), None) for plate in plates} == plates
    device = Scripted([COMMON | {"Mn": "Fronius", "Md": "Symo 10"}, *LEGACY_PV])
    async with driving(device, profiles=tmp_path) as driver:
        assert (await driver.capability()).p_min_kw == 2
        assert (await driver.describe())["Profile"].startswith("symo, tried on hardware; fronius")
        await step(driver)
        await step(driver)
    assert [value for name, value in device.writes if name == "WMaxLim_Ena"] == [1, 0, 1]


async def test_a_bad_profile_or_make_is_refused(tmp_path):
    (tmp_path / "a.yaml").write_text("make: Acme\n")
    with pytest.raises(InputError, match=r"(?s)sources: missing.*tried_on_hardware: missing"):
        read_profiles(tmp_path)
    with pytest.raises(InputError, match="Did you mean 'fronius'"):
        async with driving(Scripted(LEGACY_PV), make="froinus"):
            await asyncio.sleep(0)


def test_the_manual_has_a_row_for_each_profile_and_none_claims_hardware():
    manual = (ROOT / "docs/drivers.md").read_text()
    assert "**No physical device has been tried.**" in manual
    for name, profile in read_profiles().items():
        assert f"\n| `{name}` |" in manual
        assert not profile.tried_on_hardware
