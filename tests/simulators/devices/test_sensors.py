"""The sensors that utilities have, and their errors, against OpenDSS's own figures."""

import numpy as np
import pytest

from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.starter.starter import starter_campaign
from simulators.plant import Plant
from tests.support.plants import EXACT, example, only, trio


def powers(readings, device):
    return np.array([complex(x.p_kw, x.q_kvar) for x in readings if x.device == device])


def test_a_flow_meter_reads_what_opendss_has_going_into_its_line_from_either_end():
    campaign = example("orchard-road", uncertainty=EXACT)
    grid = campaign.grid
    line = next(x for x in grid.lines if len(x.from_nodes) == 3 and not x.is_switch)
    near, far = (grid.nodes[nodes[0]].bus for nodes in (line.from_nodes, line.to_nodes))
    meters = Meter(id="near", bus=near, line=line.name), Meter(id="far", bus=far, line=line.name)
    plant = Plant(campaign.model_copy(update={"meters": meters}))
    readings = plant.probe([{}]).readings
    plant.network.dss.Circuit.SetActiveElement(f"line.{line.name}")
    theirs = np.array(plant.network.dss.CktElement.Powers()).view(complex)
    assert [*powers(readings, "near"), *powers(readings, "far")] == pytest.approx(theirs, abs=1e-4)


def test_on_a_balanced_feeder_the_first_line_carries_what_the_head_supplies():
    flow = Meter(id="flow", bus="1", line=trio().grid.lines[0].name)
    readings = Plant(trio(meters=(*trio().meters, flow))).probe([{}]).readings
    assert powers(readings, "flow") == pytest.approx(powers(readings, "head"))


def test_inverters_that_share_a_bus_read_their_own_output_on_their_own_phases():
    own = {"bus": "village", "kind": "battery", "kva": 50, "reads": "output"}
    inverters = Inverter(id="one", phases=("b",), **own), Inverter(id="all", **own)
    campaign = example("orchard-road", uncertainty=EXACT, inverters=inverters)
    site = Meter(id="site", bus="village")
    record = Plant(campaign).probe([{"one": 12 - 3j, "all": 30j}])
    assert [x.phase for x in record.readings if x.device == "one"] == ["b"]
    assert powers(record.readings, "one") == pytest.approx([12 - 3j])
    assert powers(record.readings, "all") == pytest.approx([10j] * 3)
    assert "village" in record.loads

    metered = Plant(campaign.model_copy(update={"meters": (site,)})).probe([{}, {"one": 12}])
    before, after = powers(metered.readings, "site").reshape(2, 3)
    assert after - before == pytest.approx([0, 12, 0], abs=0.1)
    assert "village" not in metered.loads


def test_gain_and_angle_bias_last_and_have_their_stated_spread():
    exact = Plant(example(uncertainty=EXACT)).probe([{}]).readings
    campaign = example(uncertainty=only(power_gain=0.01, theta_bias_deg=0.05))
    gains, biases_deg = [], []
    for seed in range(12):
        plant = Plant(campaign, seed)
        first, again = (plant.probe([{}]).readings for _ in range(2))
        assert powers(again, "head") == pytest.approx(powers(first, "head"))
        for read, true in zip(first, exact, strict=True):
            assert read.p_kw / true.p_kw == pytest.approx(read.q_kvar / true.q_kvar)
            gains.append(read.p_kw / true.p_kw)
            biases_deg.append(read.theta_deg - true.theta_deg)
    assert np.std(gains) == pytest.approx(0.01, rel=0.15)
    assert np.std(biases_deg) == pytest.approx(0.05, rel=0.15)


def test_a_scada_point_gives_one_reading_from_any_slot():
    point = Meter(id="scada", bus="1", line=trio().grid.lines[0].name, scada=True)
    plant, seen = Plant(trio(meters=(*trio().meters, point))), set()
    for _ in range(20):
        readings = plant.probe([{"bat": 0}, {"bat": 40}, {"bat": 80}]).readings
        [scanned] = (x for x in readings if x.device == "scada")
        assert scanned.slot == 1
        [slot] = np.flatnonzero(abs(powers(readings, "head").real - scanned.p_kw) < 1e-3)
        seen.add(slot)
    assert seen == {0, 1, 2}


@pytest.mark.parametrize("name", ["iowa240/Master.dss", "cigre/cigre_lv.json"])
def test_a_service_transformers_error_scales_the_voltage_across_it(shared, name):
    campaign = starter_campaign(shared / "feeders" / name, inverters=1)
    drawn = Plant(campaign.model_copy(update={"uncertainty": only(transformer_error=0.2)}))
    assert 0.1 < np.std(list(drawn.transformer_scales.values())) < 0.4
    assert len(drawn.transformer_scales) == (193 if "iowa" in name else 3)

    unit = next(x for x in campaign.grid.transformers if x.name in drawn.transformer_scales)
    node = max(unit.nodes, key=lambda node: (node >= 0, -campaign.grid.nodes[node].base_kv))
    inverter = Inverter(id="i", bus=campaign.grid.nodes[node].bus, kind="battery", kva=5)
    plant = Plant(campaign.model_copy(update={"uncertainty": EXACT, "inverters": (inverter,)}))

    def response(r_scale, x_scale):
        plant.network.scale_transformer(unit.name, r_scale, x_scale)
        plant.begin_cycle(loads_kva=0 * plant.loads_kva)
        u_pu = [abs(plant.solve({"i": step}).voltages_pu[node]) for step in (0, 0.1, 0.1j)]
        return np.subtract(u_pu[1:], u_pu[0])

    filed = response(1, 1)
    more_r, more_x = response(2, 1) / filed - 1, response(1, 2) / filed - 1
    assert 0.7 < more_r[0] <= 1.01
    assert 0.7 < more_x[1] <= 1.01
    assert (more_r[1], more_x[0]) == pytest.approx((0, 0), abs=0.05)


def test_an_inverter_that_stands_for_the_files_own_pv_is_counted_once(tmp_path):
    (tmp_path / "roof.dss").write_text(
        "New Circuit.roof basekv=11\n"
        "New Line.l bus1=sourcebus bus2=b r1=0.1 x1=0.1 r0=0.1 x0=0.1 c1=0 c0=0\n"
        "New Load.house bus1=b kv=11 kw=90 kvar=30\n"
        "New PVSystem.roof bus1=b.2 phases=1 kv=6.35 kva=50 pmpp=45 irradiance=1\n"
        "Set voltagebases=[11]\nCalcvoltagebases\n"
    )
    campaign = starter_campaign(tmp_path / "roof.dss")
    [pv] = campaign.inverters
    net = pv.model_copy(update={"reads": "net", "phases": ()})
    campaign = campaign.model_copy(update={"uncertainty": EXACT, "inverters": (net,)})
    record = Plant(campaign).probe([{pv.id: 0}, {}])
    off, at_noon = powers(record.readings, pv.id).reshape(2, 3)
    assert off.real == pytest.approx([-30] * 3, abs=0.01)
    assert at_noon.real.sum() == pytest.approx(0.8 * 50 - 90, abs=0.01)
