import numpy as np
import pytest

from benchmarks.probing.campaigns import SENSORS
from orchestrator import InputError, estimate
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.starter.starter import demo_campaign, starter_campaign
from simulators.plant import Plant

HEADER = "from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n"


@pytest.mark.parametrize(
    "name", ["matpower/case33bw.m", "ieee34/ieee34Mod1.dss", "cigre/cigre_lv.json"]
)
def test_with_pmus_the_demos_placement_halves_the_feeder_files_error(shared, name):
    campaign, random = demo_campaign(shared / "feeders" / name), np.random.default_rng(0)
    campaign = campaign.model_copy(
        update={
            "data": "phasor",
            "uncertainty": SENSORS["pmu"],
            "meters": tuple(Meter(id=x.id, bus=x.bus) for x in campaign.meters),
            "inverters": tuple(
                Inverter(id=x.id, bus=x.bus, kind=x.kind, kva=x.kva) for x in campaign.inverters
            ),
        }
    )
    filed = {}
    for load in campaign.grid.loads:
        filed[load.bus] = filed.get(load.bus, 0) + complex(load.p_kw, load.q_kvar)
    misses = []
    for seed in range(4):
        slots = [
            {
                each.id: each.kva * complex(*random.uniform(-0.7, 0.7, 2))
                for each in campaign.inverters
            }
            for _ in range(6)
        ]
        record = Plant(campaign, seed).probe(slots)
        for load in estimate(campaign, record.readings).loads:
            guesses = np.array([complex(load.p_kw, load.q_kvar), filed[load.bus]])
            misses.append(guesses - record.loads[load.bus])
    estimated, from_file = np.linalg.norm(misses, axis=0)
    assert estimated < 0.5 * from_file


def test_inverters_are_sized_for_their_bus_and_the_total_load(tmp_path):
    (tmp_path / "lines.csv").write_text(HEADER + "1,near,0.1,0,4000,0\n1,far,20,0,100,0")
    campaign = starter_campaign(tmp_path / "lines.csv", base_kv=11, inverters=2)
    # A tenth of the load is 410 kVA; 1% of voltage over 20 ohms is 60 kVA.
    assert {each.bus: each.kva for each in campaign.inverters} == {"near": 300, "far": 50}


def test_awkward_bus_names_get_distinct_ids(tmp_path):
    rows = "".join(f"0,{bus},1,1,50,10\n" for bus in ("Süd", "Söd", "a/b", "a+b", "北"))
    (tmp_path / "Ω.csv").write_text(HEADER + rows)
    campaign = starter_campaign(tmp_path / "Ω.csv", base_kv=11, inverters=5)
    assert len({device.id for device in campaign.devices}) == 6


@pytest.mark.parametrize(
    ("row", "message"), [("1,2,1,1,,", "no loads"), ("1,2,1,1,900000,0", "Check the units")]
)
def test_a_feeder_that_cannot_be_used_says_why(tmp_path, row, message):
    (tmp_path / "lines.csv").write_text(HEADER + row)
    with pytest.raises(InputError, match=message):
        starter_campaign(tmp_path / "lines.csv", base_kv=11)
