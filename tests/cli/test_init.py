import json
import shutil
import subprocess
import sys

import pytest
import yaml
from typer.testing import CliRunner

from orchestrator import InputError, load_campaign
from orchestrator.campaign.starter.starter import starter_campaign
from orchestrator.cli.app import app
from tests.support import CONFIGS, gridprobe

ORCHARD = CONFIGS / "orchard-road.dss"


def run(*arguments):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return " ".join(result.output.split())


def test_init_says_what_it_understood_and_writes_a_campaign_that_loads(tmp_path):
    out = tmp_path / "new/orchard.yaml"
    output = run("init", ORCHARD, "--out", out, "--inverters", 6)
    for fact in ("14: 12 with 3 phases", "2,775.0 kW", "0.971 pu at", "2 switches (1 open)"):
        assert fact in output
    campaign = load_campaign(out)
    assert campaign.model_dump() == starter_campaign(ORCHARD, inverters=6).model_dump()
    assert len(campaign.inverters) == 6
    assert {inverter.kind for inverter in campaign.inverters} == {"battery", "pv"}


def test_inverters_come_from_the_feeders_own_pv_and_storage(tmp_path):
    (tmp_path / "solar.dss").write_text(
        f"Redirect ({ORCHARD})\nShow voltages\n"
        "New PVSystem.one bus1=school kv=12.47 kva=80 pmpp=70\n"
        "New PVSystem.two bus1=school kv=12.47 kva=40 pmpp=35\n"
        "New Storage.bank bus1=mill kv=12.47 kwrated=250 kva=250\n"
        "New Generator.diesel bus1=pumps kv=12.47 kw=50\n"
    )
    output = run("init", tmp_path / "solar.dss", "--out", tmp_path / "solar.yaml")
    assert "Ignored Commands that are no part of a snapshot: show" in output
    inverters = load_campaign(tmp_path / "solar.yaml").inverters
    assert [(i.bus, i.kind, i.kva) for i in inverters] == [
        ("school", "pv", 120),
        ("mill", "battery", 250),
    ]


def test_a_campaign_moves_with_its_line_table_and_device_table(tmp_path):
    (here := tmp_path / "here").mkdir()
    lines = shutil.copy(CONFIGS / "baran-wu-33.csv", here / "no: 33 #1.csv")
    (here / "devices.csv").write_text("id;bus;kind;kVA\nhead;1;meter;\nend;18;pv;62,5\n")
    devices = ("--devices", here / "devices.csv")
    run("init", lines, "--base-kv", 12.66, *devices, "--out", here / "campaign.yaml")
    moved = here.rename(tmp_path / "there")
    assert [i.kva for i in load_campaign(moved / "campaign.yaml").inverters] == [62.5]


def test_an_edited_campaign_is_replaced_only_on_request(tmp_path):
    (out := tmp_path / "mine.yaml").write_text("name: mine")
    with pytest.raises(InputError, match="already exists"):
        run("init", ORCHARD, "--out", out)
    assert out.read_text() == "name: mine"
    run("init", ORCHARD, "--out", out, "--force")
    assert load_campaign(out).name == "orchard-road"


def test_bad_input_exits_with_2_and_writes_nothing(tmp_path):
    result = gridprobe("init", ORCHARD, "--inverters", 99, cwd=tmp_path)
    assert (result.returncode, list(tmp_path.iterdir())) == (2, [])
    assert result.stderr == "This feeder has room for 1 to 13 inverters, one a bus; not 99.\n"


def test_the_schema_covers_the_examples():
    schema = json.loads(run("schema"))
    for name in ("baran-wu-33", "orchard-road"):
        keys = yaml.safe_load((CONFIGS / f"{name}.yaml").read_text()).keys()
        assert set(schema["required"]) <= keys <= schema["properties"].keys()
    assert "grid" not in schema["properties"]


def test_help_starts_without_the_numerical_stack():
    command = [sys.executable, "-X", "importtime", "-m", "orchestrator", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert imported.isdisjoint({"numpy", "scipy", "networkx", "opendssdirect"})
    assert "--install-completion" in result.stdout


def test_every_commands_help_has_an_example():
    for group in app.registered_groups:
        for command in group.typer_instance.registered_commands:
            assert "gridprobe " in command.callback.__doc__, command.callback.__name__
    assert run("--version").startswith("gridprobe ")
