"""The classic mistakes, made on purpose in every shared case."""

import math
from dataclasses import replace

import pytest

from orchestrator import InputError, load_campaign, read_readings
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.readings.validation import check_readings
from orchestrator.campaign.sections.devices import Inverter, Meter
from simulators.plant import Plant
from tests.support import CONFIGS

MISTAKES = {
    "reversed in sign": {"p_kw": -1, "q_kvar": -1},
    "p_kw looks reversed": {"p_kw": -1},
    "looks like W": {"p_kw": 1000, "q_kvar": 1000},
    "looks like var": {"q_kvar": 1000},
    "looks like MW": {"p_kw": 1e-3, "q_kvar": 1e-3},
    "looks like Mvar": {"q_kvar": 1e-3},
    "looks like volts": {"u_pu": 7200},
    "looks like kV": {"u_pu": 12.66},
    "looks like percent": {"u_pu": 100},
    "off by √3": {"u_pu": 3**-0.5},
    "looks like radians": {"theta_deg": math.radians(1)},
    "0 throughout": {"theta_deg": 0},
}


@pytest.fixture(scope="module")
def cases(shared):
    return [
        (load_campaign(case / "campaign.yaml"), read_readings(case / "readings.csv"))
        for case in sorted((shared / "cases").iterdir())
    ]


@pytest.fixture(scope="module")
def orchard():
    return load_campaign(CONFIGS / "orchard-road.yaml")


def scaled(reading, factors):
    present = {name: factor for name, factor in factors.items() if getattr(reading, name)}
    return replace(reading, **{name: getattr(reading, name) * k for name, k in present.items()})


def passes_unchanged(campaign, readings):
    ids = {device.bus: device.id for device in campaign.devices}
    return check_readings(campaign, readings) == [replace(r, device=ids[r.bus]) for r in readings]


def test_clean_readings_pass_unchanged(cases):
    for campaign, readings in cases:
        assert passes_unchanged(campaign, readings)


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_in_the_whole_table_is_named(cases, message):
    for campaign, readings in cases:
        if campaign.data == "phasor" or "theta_deg" not in MISTAKES[message]:
            with pytest.raises(InputError, match=message):
                check_readings(campaign, [scaled(each, MISTAKES[message]) for each in readings])


@pytest.mark.parametrize("message", MISTAKES)
def test_the_same_mistake_in_one_sensor_is_left_to_the_estimator(cases, message):
    for campaign, readings in cases:
        for device in (campaign.meters[0], *campaign.inverters[:2]):
            spoiled = [scaled(r, MISTAKES[message]) if r.bus == device.bus else r for r in readings]
            assert passes_unchanged(campaign, spoiled)


def test_a_feeder_that_really_exports_is_not_taken_for_a_wrong_sign(cases):
    """Unknown rooftop PV shifts every mean, and leaves the response to the probes."""
    for campaign, readings in cases:
        if campaign.slots > 1:
            mean = {}
            for r in readings:
                mean[r.bus, r.phase] = mean.get((r.bus, r.phase), 0) + r.p_kw / campaign.slots
            exporting = [replace(r, p_kw=r.p_kw - 2 * mean[r.bus, r.phase]) for r in readings]
            assert passes_unchanged(campaign, exporting)


def checked(campaign, folder, text):
    (folder / "readings.csv").write_text(text)
    return check_readings(campaign, read_readings(folder / "readings.csv"))


def test_volts_are_divided_by_each_buss_base(orchard, tmp_path):
    rows = "slot,bus,phase,U (V),p,q\n1,GRID,L1,66395.3,9,0\n1,Farm,,7127.56,-9,0"
    farm, head = checked(orchard, tmp_path, rows)
    assert (head.bus, head.u_pu) == ("grid", pytest.approx(1, abs=1e-5))
    assert (farm.bus, farm.phase, farm.u_pu) == ("farm", "c", pytest.approx(0.99, abs=1e-5))
    with pytest.raises(InputError, match="look line to line"):
        checked(orchard, tmp_path, "slot,bus,phase,u_kv,p,q\n1,school,a,12.47,-9,0")
    with pytest.raises(InputError, match="Check the unit in the header"):
        checked(orchard, tmp_path, "slot,bus,phase,u_kv,p,q\n1,school,a,7200,-9,0")


@pytest.mark.parametrize("kv", [12.66, 12.66 / math.sqrt(3)])
def test_a_balanced_feeder_takes_either_voltage(tmp_path, kv):
    campaign = load_campaign(CONFIGS / "baran-wu-33.yaml")
    [reading] = checked(campaign, tmp_path, f"slot,bus,u_kv,p,q\n1,1.0,{0.98 * kv},3900,2400")
    assert (reading.bus, reading.u_pu) == ("1", pytest.approx(0.98))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("1,shcool,a", "the feeder has no energised bus 'shcool'. Did you mean 'school'?"),
        ("1,pumps,a", "the campaign has no device at bus 'pumps'"),
        ("1,pv-farm,c", "'pv-farm' is a device. Give its bus, 'farm'"),
        ("1,farm,a", "bus 'farm' has no phase 'a'"),
        ("1,school,", "bus 'school' has several phases"),
        ("1,village,a", "disagrees with another reading of bus 'village'"),
    ],
)
def test_faults_name_their_row(orchard, tmp_path, row, message):
    with pytest.raises(InputError) as error:
        checked(orchard, tmp_path, f"slot,bus,phase,u,p,q\n1,VILLAGE,a,1,-5,0\n{row},1,-9,0")
    assert f"readings.csv, row 3: {message}" in str(error.value)


def test_readings_from_python_may_hold_nan(orchard):
    given = Reading(1, "farm", "C", 1.0, math.nan, -5.0, 0.0)
    assert check_readings(orchard, [given, given]) == [
        Reading(1, "farm", "c", 1, None, -5, 0, "pv-farm")
    ]


def test_a_reversed_sign_shows_where_only_the_head_carries_load(orchard):
    buses = ("regulated", "junction", "mill_tap")
    inverters = [Inverter(id=bus, bus=bus, kind="battery", kva=200) for bus in buses]
    campaign = orchard.model_copy(update={"inverters": tuple(inverters)})
    slots = [dict.fromkeys(buses, step * (100 + 100j)) for step in (1, -1)]
    readings = Plant(campaign).probe(slots).readings
    flip = MISTAKES["reversed in sign"]
    with pytest.raises(InputError, match="reversed in sign"):
        check_readings(campaign, [scaled(each, flip) for each in readings])
    head_only = [scaled(each, flip) if each.bus == "grid" else each for each in readings]
    assert passes_unchanged(campaign, head_only)


def test_a_shared_bus_needs_the_device_named(orchard, tmp_path):
    recloser = Meter(id="recloser", bus="school", line="trunk3")
    campaign = orchard.model_copy(update={"meters": (*orchard.meters, recloser)})
    header = "slot,device,bus,phase,u,p,q\n"
    rows = "1,Recloser,school,a,1,400,90\n1,pv-school,school,a,1,-90,-30\n1,SN-771,farm,c,1,-9,-3"
    named = {reading.device for reading in checked(campaign, tmp_path, header + rows)}
    assert named == {"recloser", "pv-school", "pv-farm"}
    with pytest.raises(InputError, match=r"read by pv-school and recloser\. Name one"):
        checked(campaign, tmp_path, header + "1,,school,a,1,400,90")
    with pytest.raises(InputError, match="recloser does not read bus 'farm'"):
        checked(campaign, tmp_path, header + "1,recloser,farm,c,1,400,90")
