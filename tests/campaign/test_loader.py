import shutil

import pytest

from orchestrator import InputError, load_campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.starter.template import campaign_schema
from tests.support import CONFIGS, ROOT
from tests.support.table_variants import VARIANTS, save_variant

HEAD = "name: test\nfeeder: lines.csv\nbase_kv: 11\n"
LINES = "from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n" + "".join(
    f"Sub,{bus},1,1,50,10\n" for bus in ("0632", "1e3", "no", "Mühle", "7")
)
DEVICES = (
    "id,bus,kind,kva,u_noise_pu\nhead,sub,Meter,,0.0001\nroof,no,PV,12.5,\nbank,7,battery,100,\n"
)


@pytest.fixture
def load(tmp_path):
    (tmp_path / "lines.csv").write_text(LINES)

    def load(text, **options):
        (tmp_path / "campaign.yaml").write_text(text, **options)
        return load_campaign(tmp_path / "campaign.yaml")

    return load


@pytest.mark.parametrize("name", ["baran-wu-33", "orchard-road"])
def test_the_examples_load_and_mix_their_inverters(name):
    campaign = load_campaign(CONFIGS / f"{name}.yaml")
    assert {inverter.kind for inverter in campaign.inverters} == {"battery", "pv"}
    assert campaign.grid.ignored == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_buses_are_spelled_as_the_feeder_spells_them(load, encoding):
    typed = ["SUB", "0632", "1e3", "no", "mühle", "7.0"]
    meters = "".join(f"  - {{id: m{i}, bus: {bus}}}\n" for i, bus in enumerate(typed))
    campaign = load(f"{HEAD}meters:\n{meters}", encoding=encoding, newline="\r\n")
    assert [meter.bus for meter in campaign.meters] == ["Sub", "0632", "1e3", "no", "Mühle", "7"]


def test_paths_hold_from_the_campaign_file(load, tmp_path):
    (tmp_path / "Models").mkdir()
    shutil.copy(tmp_path / "lines.csv", tmp_path / "Models/North.csv")
    campaign = load(HEAD.replace("lines.csv", r"models\north.CSV") + "state_file: later.yaml")
    assert campaign.feeder == tmp_path / "Models/North.csv"
    assert campaign.state_file == tmp_path / "later.yaml"


def test_every_error_is_reported_at_once(load):
    with pytest.raises(InputError) as error:
        load(
            f"{HEAD}slots: 0\nu_noise_pu: 0.1\ninverters:\n"
            "  - {id: a, bus: Muhle, kind: pv, kva: -5}\n"
            "  - {id: A, bus: 7, kind: pv, kva: 5}\n"
            "  - {id: b/c, bus: 7, kind: pv, kva: 5}\n"
        )
    expected = [
        "line 4, slots: should be greater than 0",
        "line 5, u_noise_pu: belongs under uncertainty",
        "line 7, inverters[1].kva: should be greater than 0",
        "line 7, inverters[1]: the feeder has no energised bus 'Muhle'. Did you mean 'Mühle'?",
        "line 8, inverters[2]: id 'A' is taken",
        "line 9, inverters[3].id: 'b/c' is not allowed",
        "line 9, inverters[3]: bus '7' already has 'A'",
    ]
    assert len(error.value.problems) == len(expected)
    for problem in expected:
        assert f"campaign.yaml, {problem}" in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD.replace("lines", "line"), "line 2, feeder: there is no file.*'lines.csv'"),
        (HEAD.replace("lines.csv", "campaign.yaml"), "not a known kind of feeder file"),
        (HEAD.replace("lines.csv", "x" * 5000), "there is no file"),
        (HEAD.replace("base_kv: 11\n", ""), "Give base_kv"),
        (HEAD.replace("11", "[11]"), "line 3, base_kv: should be"),
        (HEAD.replace("lines.csv", str(CONFIGS / "orchard-road.dss")), "Remove base_kv"),
        (HEAD + "meters: [{id: a, bus: no.1.2}]", "names phases.*Write 'no'"),
        (HEAD + "meters: {id: a, bus: no}", "meters: should be a list"),
        ("name: test", "feeder: missing"),
    ],
    ids=range(9),
)
def test_faults_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize("variant", VARIANTS)
def test_device_table_variants_give_the_same_devices(load, tmp_path, variant):
    save_variant(tmp_path / "devices.csv", DEVICES, variant)
    campaign = load(HEAD + "device_table: devices.csv\nmeters: [{id: more, bus: 1e3}]")
    assert set(campaign.devices) == {
        Meter(id="more", bus="1e3"),
        Meter(id="head", bus="Sub", u_noise_pu=1e-4),
        Inverter(id="roof", bus="no", kind="pv", kva=12.5),
        Inverter(id="bank", bus="7", kind="battery", kva=100),
    }


def test_device_table_faults_name_their_rows(load, tmp_path):
    rows = "ID,Bus,Type,Rating (MVA)\na,7,wind,1\nb,Mule,pv,1\nc,no,pv,\nd,1e3,pv,-1\na,sub,meter,2"
    (tmp_path / "devices.csv").write_text(rows)
    with pytest.raises(InputError) as error:
        load(HEAD + "device_table: devices.csv")
    for problem in (
        "row 2: kind should be battery, pv or meter",
        "row 3: the feeder has no energised bus 'Mule'",
        "row 4: an inverter needs its rating",
        "row 5: kva: should be greater than 0",
        "row 6: a meter has no rating",
        "row 6: id 'a' is taken",
    ):
        assert f"devices.csv, {problem}" in str(error.value)


def test_the_reference_page_has_every_key():
    schema, page = campaign_schema(), (ROOT / "docs/campaign.md").read_text()
    keys = {key for model in (schema, *schema["$defs"].values()) for key in model["properties"]}
    assert {key for key in keys if f"`{key}`" not in page} == set(), "add to docs/campaign.md"
