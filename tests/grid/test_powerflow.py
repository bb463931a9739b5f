"""The power flow near collapse, against the closed form for one line and one load."""

import numpy as np
import pytest

from orchestrator.errors import PowerFlowError
from orchestrator.grid.importers import read_feeder
from orchestrator.grid.network import Layout
from orchestrator.grid.ports import load_port
from orchestrator.grid.powerflow import Connections, Injections, solve

LINE_OHM, BASE_KV, UNIT_KVA = 9 + 6j, 11.0, 0.9 + 0.3j
LINE_PU = LINE_OHM / (1000 * BASE_KV**2)
DROP = LINE_PU * UNIT_KVA.conjugate()
NOSE = 1 / (2 * (DROP.real + abs(DROP)))


def solved_pu(folder, shares_of_nose):
    table = folder / "lines.csv"
    table.write_text(
        f"from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar\n1,2,{LINE_OHM.real},{LINE_OHM.imag},9,3\n"
    )
    feeder = read_feeder(table, base_kv=BASE_KV)
    layout = Layout(feeder)
    connections = Connections(layout, [load_port(feeder, load) for load in feeder.loads])
    injections = Injections(-NOSE * UNIT_KVA * np.array([shares_of_nose]))
    return solve(layout.as_filed, connections, injections).port_u_pu[0]


def test_up_to_the_nose_it_finds_the_upper_solution(tmp_path):
    shares = np.array([0.0, 0.5, 0.9, 0.99, 0.999, 0.9999])
    half = 0.5 - shares * NOSE * DROP.real
    upper_pu = np.sqrt(half + np.sqrt(half**2 - abs(shares * NOSE * DROP) ** 2))

    assert solved_pu(tmp_path, shares) == pytest.approx(upper_pu, abs=1e-7)


@pytest.mark.parametrize("share", [1.0001, 1.01, 2.0])
def test_beyond_the_nose_it_finds_none(tmp_path, share):
    with pytest.raises(PowerFlowError):
        solved_pu(tmp_path, [0.5, share])
