import numpy as np
import pandapower.networks
import pytest

from orchestrator.errors import InputError
from orchestrator.grid.importers import read_feeder
from orchestrator.grid.powerflow import base_case
from tests.support import CONFIGS
from tests.support.table_variants import VARIANTS, save_variant

BARAN_WU = CONFIGS / "baran-wu-33.csv"
HEADER = "from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n"


def voltages(feeder):
    return dict(zip(feeder.nodes, base_case(feeder).state[:, 0], strict=False))


@pytest.fixture
def read(tmp_path):
    def read(text, base_kv=11):
        (tmp_path / "lines.csv").write_text(text)
        return read_feeder(tmp_path / "lines.csv", base_kv)

    return read


def test_the_example_is_pandapowers_baran_wu_feeder():
    pandapower.runpp(net := pandapower.networks.case33bw(), numba=False, tolerance_mva=1e-10)
    ours = np.abs(list(voltages(read_feeder(BARAN_WU, 12.66)).values()))
    assert ours == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-8)


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_give_the_clean_files_feeder(tmp_path, variant):
    path = save_variant(tmp_path / "lines.csv", BARAN_WU.read_text(), variant)
    assert voltages(read_feeder(path, 12.66)) == voltages(read_feeder(BARAN_WU, 12.66))


def test_headings_may_name_other_units(read):
    [load] = read("From,To,R (Ω),X [ohm],P (MW),Q (var)\nSub,B,1,2,0.25,40000\n").loads
    assert (load.p_kw, load.q_kvar) == (250, 40)


def test_loops_parallels_and_switches(read):
    feeder = read(HEADER + "s,A,1,1,10,5\na,b,0,0,20,5\nb,s,2,2,,\nb,s,2,2\n")
    assert feeder.source_buses == {"s"}
    lines = {line.name: line.is_switch for line in feeder.lines}
    assert lines == {"s-A": False, "A-b": True, "b-s": False, "b-s#2": False}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,2,1,1,5,1\n2,2,1,1,5,1", "row 3: the line starts and ends at bus '2'"),
        ("1,2,1,1,5,1\n1,2,1,1,5,1", "row 3: bus '2' already has its load in row 2"),
        ("1,2,1,1,5,1\n7,8,1,1,5,1", "row 3: no line joins bus '7' to the source"),
        ("2,3,1,1,5,1\n1,2,1,1,5,1\n9,3,1,1,,", "row 2: the source could be any of 1, 9"),
        ("1,2,1,1,5,", "row 2: only one of p_kw and q_kvar"),
        ("1,2,-1,1,5,1\n2,3,x,1,5,1", "(?s)row 2: r_ohm is negative.*row 3: r_ohm: 'x' is not"),
        ("1,2,0,09,0,04,5,1", "row 2: 8 cells under 6 headings"),
    ],
)
def test_faults_name_their_row(read, rows, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + rows)


@pytest.mark.parametrize(("base_kv", "message"), [(None, "Give base_kv"), (11000, "not volts")])
def test_the_base_voltage_is_needed_in_kv(read, base_kv, message):
    with pytest.raises(InputError, match=message):
        read(HEADER + "1,2,1,1,5,1", base_kv)
