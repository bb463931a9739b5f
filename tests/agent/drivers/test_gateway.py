"""`gridprobe agent`: its configuration, other people's drivers, and commissioning."""

import re

import pytest
import yaml

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.commissioning import noise, step
from orchestrator.agent.drivers.config import read_agent_config
from orchestrator.agent.drivers.gateway import open_device
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.cli.views.commissioning import commission_device
from orchestrator.errors import InputError
from simulators.devices.inverter import NOMINAL
from tests.support import CONFIGS
from tests.support.plants import only, trio

THIRD_PARTY = """
from contextlib import asynccontextmanager
from orchestrator.agent.drivers.plugin import DriverPlugin, Settings
from orchestrator.protocol.messages import PhaseValues

class AcmeSettings(Settings):
    u_pu: float

class Acme:
    def __init__(self, settings):
        self.settings = settings

    async def measure(self):
        return [PhaseValues(phase="a", u_pu=self.settings.u_pu)]

@asynccontextmanager
async def open_acme(settings, disk):
    yield Acme(settings)

PLUGIN = DriverPlugin(AcmeSettings, open_acme)
"""
COMMON = "feeder: north\nid: inv-1\nbroker: mqtt://127.0.0.1\nstate_dir: state\n"


@pytest.fixture
def gridprobe_campaign():
    battery = Inverter(id="bat", bus="6", kind="battery", kva=100, response_s=0.2)
    return trio(
        inverters=(battery,), uncertainty=only(u_noise_pu=1e-3, power_noise_kw=0.1, load_drift=0.03)
    )


@pytest.fixture
def configure(gridprobe_bench, gridprobe_campaign, tmp_path, monkeypatch):
    monkeypatch.setattr(noise, "SAMPLE_EVERY_S", 0.02)
    monkeypatch.setattr(step, "TRIAL_TIMER_S", 1)

    def write(**device):
        keys = gridprobe_bench.agent_config(gridprobe_campaign.inverters[0], "mqtt://127.0.0.1")
        keys["device"] |= device
        (tmp_path / "agent.yaml").write_text(yaml.safe_dump(keys))
        return read_agent_config(tmp_path / "agent.yaml")

    return write


def test_the_example_configuration_is_valid():
    config = read_agent_config(CONFIGS / "agent.example.yaml")
    assert config.device.phases == ("a", "b", "c")
    assert config.pmu.reference.channel


def test_every_error_is_given_with_its_line(tmp_path):
    path = tmp_path / "agent.yaml"
    device = "device:\n  hots: x\n  kind: wind\n  phases: [a]\n  nominal_v: -1\n"
    path.write_text(COMMON.replace("inv-1", "inv/#") + device)
    with pytest.raises(InputError) as raised:
        read_agent_config(path)
    places = sorted(re.search(r"line \d+, [\w.]+", x)[0] for x in raised.value.problems)
    assert places == [
        "line 2, id",
        "line 6, device.hots",
        "line 7, device.kind",
        "line 9, device.nominal_v",
    ]
    assert "Did you mean 'host'?" in str(raised.value)


def test_an_inverter_needs_a_meter_or_the_word_that_it_is_alone(tmp_path):
    path = tmp_path / "agent.yaml"
    path.write_text(COMMON + "device: {host: x, kind: pv, phases: balanced, nominal_v: 230}")
    with pytest.raises(InputError, match="no_local_load"):
        read_agent_config(path)


async def test_a_third_party_driver_is_found_by_its_entry_point(tmp_path, monkeypatch):
    path = tmp_path / "agent.yaml"
    path.write_text(COMMON + "driver: acme\ndevice: {u_pu: 1.02}")
    with pytest.raises(InputError, match=r"no driver named 'acme'.*Installed: dnp3, sunspec"):
        read_agent_config(path)
    (metadata := tmp_path / "site/acme-1.dist-info").mkdir(parents=True)
    (metadata / "METADATA").write_text("Name: acme\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[gridprobe.drivers]\nacme = acme_driver:PLUGIN\n")
    (tmp_path / "site/acme_driver.py").write_text(THIRD_PARTY)
    monkeypatch.syspath_prepend(tmp_path / "site")
    async with open_device(read_agent_config(path)) as driver:
        assert (await driver.measure())[0].u_pu == 1.02
    assert (tmp_path / "state/driver").is_dir()


async def test_two_agents_cannot_share_a_state_folder(configure):
    async with open_device(configure()):
        with pytest.raises(InputError, match="another agent is using this folder"):
            await commission_device(configure(), consented=True)


async def test_commissioning_moves_nothing_without_consent(configure, gridprobe_plant, capsys):
    gridprobe_plant.command = None  # any use of it would make the device refuse the write
    await commission_device(configure(), consented=False)
    shown = capsys.readouterr().out
    assert re.search(r"Active control 704.WSet +usable", shown)
    assert "No step was made" in shown
    assert "response_s" not in shown


async def test_commissioning_finds_the_sign_delay_and_noise(configure, gridprobe_plant, capsys):
    await commission_device(configure(meter={"positive": "import"}), consented=True)
    shown = capsys.readouterr().out
    advice = yaml.safe_load(shown[shown.index("# In the campaign") :])
    assert advice["device"] == {"meter": {"positive": "export", "reactive_positive": "export"}}
    assert 0.2 <= advice["response_s"] < 5
    assert advice["u_noise_pu"] == pytest.approx(1e-3, rel=0.6)
    assert advice["power_noise_kw"] == pytest.approx(0.1, rel=0.6)
    assert advice["has_angle"]
    assert gridprobe_plant.inverters["bat"].command == NOMINAL


async def test_commissioning_does_not_step_outside_the_voltage_limits(configure, gridprobe_plant):
    gridprobe_plant.command = None
    config = configure(nominal_v=120).model_copy(update={"pmu": None})
    with pytest.raises(DeviceError, match=r"voltage 1.8.* is outside .*check `nominal_v`"):
        await commission_device(config, consented=True)
