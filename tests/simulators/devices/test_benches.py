"""The files that a bench writes make a driver read what the campaign says, and move the plant."""

import asyncio

import pytest

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.config import read_agent_config
from orchestrator.agent.drivers.gateway import open_device
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import InputError
from orchestrator.protocol.messages import Setpoint
from simulators.devices.dnp3.bench import open_bench as open_outstations
from simulators.devices.inverter import NOMINAL
from simulators.devices.sunspec.bench import open_bench
from simulators.live import LivePlant
from simulators.plant import NOON_S
from tests.support.plants import EXACT, example, trio

BENCHES = {
    "700": open_bench,
    "legacy": lambda live, port: open_bench(live, port, legacy=True),
    "dnp3": open_outstations,
}


def at_noon(campaign):
    return LivePlant(campaign, time_of_cycle=lambda: NOON_S)


def config_of(bench, device_id, folder, **keys):
    bench.write_agent_configs(folder, "mqtt://127.0.0.1")
    config = read_agent_config(folder / f"{device_id}.yaml")
    return config.model_copy(update={"device": config.device.model_copy(update=keys)})


@pytest.mark.parametrize("protocol", BENCHES)
async def test_each_kind_of_sensor_is_read_as_the_campaign_means_it(protocol, tmp_path):
    orchard = example("orchard-road")
    three_phase = orchard.inverters[0].bus
    line = next(
        x for x in orchard.grid.lines if orchard.grid.nodes[x.to_nodes[0]].bus == three_phase
    )
    roof = {"bus": three_phase, "kind": "pv", "reads": "output"}
    live = at_noon(
        example(
            "orchard-road",
            uncertainty=EXACT,
            inverters=(
                Inverter(id="roof", kva=5, phases=("b",), **roof),
                Inverter(id="barn", kva=30, **roof),
            ),
            meters=(
                Meter(id="breaker", bus=three_phase, line=line.name, phases=("a", "c")),
                Meter(id="head", bus="grid", scada=True),
            ),
        )
    )
    async with BENCHES[protocol](live, 0) as bench:
        for device in live.campaign.devices:
            config = config_of(bench, device.id, tmp_path)
            assert config.scada == device.scada
            async with open_device(config) as driver:
                readings = await driver.measure()
                _, step_kw = await driver.resolution()
            for ours, true in zip(readings, live.measure(device.id), strict=True):
                assert (ours.phase, ours.u_pu) == (true.phase, pytest.approx(true.u_pu, abs=1e-4))
                assert ours.p_kw == pytest.approx(true.p_kw, abs=step_kw)
                assert ours.q_kvar == pytest.approx(true.q_kvar, abs=step_kw)
                assert abs(true.p_kw) > 1


@pytest.mark.parametrize(
    ("profile", "device_id", "refusal", "axes"),
    [
        ("fronius", "pv", None, 1 + 1j),
        ("sma", "pv", "stored in flash|no revert timer", 1),
        ("kostal", "pv", "no revert timer", 1),
        ("franklinwh", "bat", "no revert timer", 1),
        ("solaredge", "pv", "has no control", 0),
    ],
)
async def test_each_profile_does_what_the_manual_says(profile, device_id, refusal, axes, tmp_path):
    live = at_noon(trio())
    inverter, setpoint = live.inverters[device_id], complex(30, 20 * axes.imag)
    before_kva = inverter.target_kva()
    async with open_bench(live, 0, profile=profile) as bench:
        async with open_device(config_of(bench, device_id, tmp_path)) as driver:
            assert (await driver.describe())["Profile"].startswith(profile)
            for _ in range(21):
                [reading] = await driver.measure()
                assert reading.p_kw == pytest.approx(live.measure(device_id)[0].p_kw, abs=0.2)
            if refusal:
                with pytest.raises(DeviceError, match=refusal):
                    await driver.capability()
        if not axes:
            return
        config = config_of(bench, device_id, tmp_path, allow_no_revert_timer=True)
        async with open_device(config) as driver:
            for p_kw in (20, setpoint.real):
                asked = Setpoint(p_kw=p_kw, q_kvar=setpoint.imag)
                await driver.apply(asked, slot=1, revert_after_s=60)
            assert inverter.target_kva() == pytest.approx(setpoint)
            await driver.restore()
        assert (inverter.command, inverter.target_kva()) == (NOMINAL, before_kva)
        assert not bench.maps[device_id].flash_writes


async def test_a_driver_that_ignores_the_profile_meets_its_habits(tmp_path):
    async def step(profile, device_id, *powers_kw):
        live = at_noon(trio())
        async with open_bench(live, 0, profile=profile) as bench:
            config = config_of(bench, device_id, tmp_path / profile, make="solaredge")
            async with open_device(config) as driver:
                for p_kw in powers_kw:
                    await driver.apply(Setpoint(p_kw=p_kw, q_kvar=0), slot=1, revert_after_s=1)
        return live.inverters[device_id], bench.maps[device_id]

    assert (await step("fronius", "pv", 5))[0].target_kva() == 0
    assert (await step("fronius", "pv", 30, 20))[0].target_kva() == 30
    assert (await step("sma", "pv", 30, 20))[1].flash_writes["WMaxLim_Ena"] == 2
    with pytest.raises(DeviceError, match=r"ignored a write: 704\.VarSetEna"):
        await step("franklinwh", "bat", 30)


async def test_a_profile_from_a_file_is_handed_on_to_the_agent(tmp_path):
    (folder := tmp_path / "profiles").mkdir()
    (folder / "acme.yaml").write_text(
        "make: Acme\nsources: [none]\ntried_on_hardware: false\nhabits: {models: 700}\n"
        "quirks: {reversed_points: [WSet], ignored_points: [WSetRvrtTms]}\n"
    )
    live = at_noon(trio())
    async with open_bench(live, 0, profile=str(folder / "acme.yaml")) as bench:
        config = config_of(bench, "bat", tmp_path, allow_no_revert_timer=True)
        async with open_device(config) as driver:
            await driver.apply(Setpoint(p_kw=30, q_kvar=0), slot=1, revert_after_s=60)
        assert bench.maps["bat"].models[704].WSet.cvalue == -30_000
        bench.maps["bat"].revert(bench.maps["bat"].FUNCTIONS[1])
        assert live.inverters["bat"].target_kva() == 30
    with pytest.raises(InputError, match="one of: franklinwh, fronius"):
        open_bench(live, 0, profile="acme")


async def test_an_outstation_says_when_its_port_is_taken():
    live = at_noon(trio())
    async with open_outstations(live, 0) as bench:
        with pytest.raises(InputError, match="Cannot listen"):
            async with open_outstations(live, bench.ports["bat"]):
                await asyncio.sleep(0)
