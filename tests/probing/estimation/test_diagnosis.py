"""Bad data and a wrong model are named, and the loads stay inside their error bars."""

from dataclasses import replace

import numpy as np
import pytest

from orchestrator import estimate
from simulators.plant import Plant
from tests.support import bad_cycles
from tests.support.cycles import configured, cycle, random_probes, z_scores


def named(result):
    return [(finding.kind, finding.subject) for finding in result.findings]


@pytest.mark.parametrize(
    ("name", "data", "fault"),
    [
        ("baran-wu-33", "phasor", bad_cycles.stuck_sensor),
        ("baran-wu-33", "phasor", bad_cycles.wrong_sign),
        ("baran-wu-33", "phasor", bad_cycles.load_step),
        ("baran-wu-33", "magnitude", bad_cycles.load_blip),
        ("orchard-road", "phasor", bad_cycles.tap_change),
        ("orchard-road", "phasor", bad_cycles.capacitor_switch),
        ("orchard-road", "phasor", bad_cycles.wrong_switch),
        ("orchard-road", "phasor", bad_cycles.wrong_line),
        ("orchard-road", "phasor", bad_cycles.swapped_phases),
        ("orchard-road", "magnitude", bad_cycles.swapped_phases),
    ],
)
def test_a_fault_is_named_and_does_no_harm(name, data, fault):
    campaign = configured(name).model_copy(update={"data": data})
    rng = np.random.default_rng(2)
    record, expected = fault(Plant(campaign, 1), random_probes(campaign, rng), rng)
    result = estimate(campaign, record.readings)
    assert named(result) == [expected]
    assert result.good
    if fault not in (bad_cycles.load_step, bad_cycles.load_blip):  # these move the truth itself
        assert abs(z_scores(result, record.loads)).max() < 4


@pytest.mark.parametrize(
    ("field", "value"), [("u_pu", 0.0), ("u_pu", 240.0), ("theta_deg", 2.0), ("p_kw", -65535.0)]
)
def test_a_wild_value_is_dropped(field, value):
    campaign = configured("baran-wu-33")
    record = cycle(campaign)
    readings = [
        replace(r, **{field: value}) if (r.bus, r.slot) == ("18", 2) else r for r in record.readings
    ]
    result = estimate(campaign, readings)
    assert named(result) == [("sensor", "bat-18")]
    assert abs(z_scores(result, record.loads)).max() < 4


def test_two_faults_are_both_named():
    campaign = configured("baran-wu-33")
    readings = cycle(campaign).readings
    readings = [replace(r, u_pu=0.95) if r.bus == "6" else r for r in readings]
    readings = [
        replace(r, q_kvar=r.q_kvar + 80) if (r.bus, r.slot) == ("29", 5) else r for r in readings
    ]
    result = estimate(campaign, readings)
    assert sorted(named(result)) == [("sensor", "bat-29"), ("sensor", "bat-6")]
    assert any("stuck" in finding.message for finding in result.findings)


def test_a_load_moved_to_the_tie_names_both_switches():
    campaign = configured("orchard-road")
    at_mill = campaign.inverters[1].model_copy(update={"id": "bat-mill", "bus": "mill"})
    campaign = campaign.model_copy(update={"inverters": (*campaign.inverters, at_mill)})
    plant = Plant(campaign, 2)
    plant.network.set_switch("tie", True)
    plant.network.set_switch("mill_switch", False)
    result = estimate(
        campaign, plant.probe(random_probes(campaign, np.random.default_rng(2))).readings
    )
    switches = {c.name: c.value for c in result.controls if c.kind == "switch"}
    assert switches == {"tie": 1, "mill_switch": 0}


def test_sensors_worse_than_stated_are_not_blamed_one_by_one():
    readings = cycle(configured("baran-wu-33", u_noise_pu=2e-4)).readings
    result = estimate(configured("baran-wu-33"), readings)
    assert (result.good, result.loads, result.findings) == (False, (), ())
    assert "do not fit" in result.reason


def test_a_slight_fault_that_a_neighbour_could_have_names_both():
    campaign = configured("baran-wu-33", u_noise_pu=2e-3).model_copy(update={"data": "magnitude"})
    campaign = campaign.model_copy(update={"inverters": campaign.inverters[3:5]})
    readings = [
        replace(r, q_kvar=r.q_kvar + 25) if (r.bus, r.slot) == ("11", 2) else r
        for r in cycle(campaign).readings
    ]
    (finding,) = estimate(campaign, readings).findings
    assert "bat-11" in finding.message
    assert "bat-13" in finding.message


@pytest.mark.parametrize("offset_deg", [0.3, -4, 45, 170])
def test_an_offset_that_all_angles_share_is_named_and_removed(offset_deg):
    campaign = configured("orchard-road")
    record = cycle(campaign)
    turned = [replace(r, theta_deg=r.theta_deg + offset_deg) for r in record.readings]
    result = estimate(campaign, turned)
    assert named(result) == [("reference", "angles")]
    assert abs(z_scores(result, record.loads)).max() < 4


@pytest.mark.parametrize("buses", [("crossing", "packhouse"), ("school", "village")])
def test_two_sensors_that_read_high_together_do_not_frame_their_neighbours(buses):
    campaign = configured("orchard-road")
    record = cycle(campaign)
    readings = [replace(r, u_pu=r.u_pu + 0.015 * (r.bus in buses)) for r in record.readings]
    result = estimate(campaign, readings)
    assert set(named(result)) == {("sensor", x.id) for x in campaign.devices if x.bus in buses}
    assert abs(z_scores(result, record.loads)).max() < 4
