"""The slopes of the power flow, against finite differences of the power flow itself."""

from dataclasses import replace

import numpy as np
import pytest

from orchestrator.errors import PowerFlowError
from orchestrator.grid.importers import read_feeder
from orchestrator.grid.network import Layout, Network, Settings
from orchestrator.grid.ports import load_port
from orchestrator.grid.powerflow import Connections, Injections, base_case, solve
from orchestrator.grid.sensitivity import Parameters, Sensitivity
from orchestrator.grid.switching import with_state
from tests.support.cycles import configured


@pytest.fixture(scope="module")
def feeder():
    grid = configured("orchard-road").grid
    return replace(grid, shunts=tuple(replace(shunt, automatic=True) for shunt in grid.shunts))


IMPEDANCES = ["line_r", "line_x", "transformer_r", "transformer_x"]


@pytest.mark.parametrize("kind", ["p", "q", "source", "taps", "capacitors", *IMPEDANCES])
def test_slopes_match_finite_differences(feeder, kind):
    layout, rng = Layout(feeder), np.random.default_rng(0)
    connections = Connections(layout, [load_port(feeder, load) for load in feeder.loads])
    parameters = Parameters(connections, with_lines=True)
    power = -np.array([complex(load.p_kw, load.q_kvar) for load in feeder.loads])

    def flow(change):
        settings = Settings(
            1 + change[parameters.line_r],
            1 + change[parameters.line_x],
            layout.tap_ratios + change[parameters.taps],
            layout.capacitor_states + change[parameters.capacitors],
            1 + change[parameters.transformer_r],
            1 + change[parameters.transformer_x],
        )
        moved = (power + change[parameters.p] + 1j * change[parameters.q])[:, None]
        # Power is a parameter at the port's own voltage, so it is only tested at constant power.
        exponents = None if kind in "pq" else (np.full(len(power), 1.3), np.full(len(power), 2.5))
        injections = Injections(moved, exponents, 1 + change[parameters.source][0])
        return solve(Network(layout, settings), connections, injections, tolerance_pu=1e-13)

    change = np.zeros(parameters.count)
    chosen = getattr(parameters, kind)
    change[chosen] = rng.normal(size=len(chosen)) * (1.0 if kind in "pq" else 1e-3)
    nodes = len(feeder.nodes)
    difference = (flow(change).state - flow(-change).state)[:nodes, 0] / 2

    sensitivity = Sensitivity(parameters, flow(0 * change))
    response = sensitivity.response(change[:, None])[:nodes, 0]
    assert abs(response - difference).max() < 1e-4 * abs(difference).max()
    output = np.zeros((1, layout.size), dtype=complex)
    output[0, :nodes] = rng.normal(size=nodes) + 1j * rng.normal(size=nodes)
    expected = (output[0, :nodes].conj() @ response).real
    assert change @ sensitivity.gradients(output)[:, 0] == pytest.approx(expected, rel=1e-6)


def test_a_fixed_capacitor_has_the_slope_of_an_automatic_one(feeder):
    def response(grid, kind):
        flow = base_case(grid)
        parameters = Parameters(flow.connections)
        return Sensitivity(parameters, flow).response(
            np.eye(parameters.count)[:, getattr(parameters, kind)]
        )

    fixed = response(configured("orchard-road").grid, "fixed_shunts")
    assert fixed == pytest.approx(response(feeder, "capacitors"), rel=1e-5, abs=1e-9)


def test_an_overloaded_feeder_has_no_flow(feeder):
    flow = base_case(feeder)
    with pytest.raises(PowerFlowError, match="exceed"):
        solve(flow.network, flow.connections, Injections(50 * flow.injections.power_kva))


def test_an_open_switch_takes_its_loads_away_unless_a_tie_feeds_them(feeder):
    opening, tie = (line.name for line in feeder.lines if line.is_switch)
    cut = with_state(feeder, switches={opening: False})
    fed = with_state(feeder, switches={opening: False, tie: True})
    assert {x.bus for x in feeder.loads} - {x.bus for x in cut.loads} == {"mill"}
    assert len(fed.loads) == len(feeder.loads)


@pytest.mark.parametrize(
    ("windings", "percent_r"),
    [
        ("phases=3 buses=[hv lv] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300]", [0.6, 0.6]),
        (
            "phases=1 windings=3 buses=[hv.1 lv.1.0 lv.0.2] kvs=[7.2 .12 .12] kvas=[50 50 50]",
            [0.6, 1.2, 1.2],
        ),
    ],
)
def test_a_scaled_service_transformer_is_the_one_that_opendss_builds(tmp_path, windings, percent_r):
    def built(r, x):
        (tmp_path / "service.dss").write_text(
            "New Circuit.c bus1=hv basekv=12.47\n"
            f"New Transformer.t {windings} %rs={[r * each for each in percent_r]}\n"
            f"~ xhl={2 * x} xht={2 * x} xlt={1.4 * x} %imag=0.5 %noloadloss=0.2\n"
            "New Load.l bus1=lv.1 phases=1 kv=0.12 kw=20 kvar=8\n"
            "Set VoltageBases=[12.47 0.48 0.208]\nCalcVoltageBases"
        )
        return base_case(read_feeder(tmp_path / "service.dss"))

    filed, true = built(1, 1), built(1.3, 0.8)
    settings = Settings(transformer_r_scales=np.array([1.3]), transformer_x_scales=np.array([0.8]))
    scaled = solve(Network(filed.network.layout, settings), filed.connections, filed.injections)
    error, change = (abs(x.port_voltages - true.port_voltages).max() for x in (scaled, filed))
    assert error < 0.03 * change  # the magnetising branch is not quite told from the leakage
