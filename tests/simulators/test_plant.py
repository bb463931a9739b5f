"""The plant against other solvers, and its imperfections against their definitions."""

import numpy as np
import pytest

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import InputError, PowerFlowError
from orchestrator.grid.importers import read_feeder
from orchestrator.grid.network import Layout, Network, Settings
from simulators.plant import Plant
from simulators.stated.loads import TrueLoads
from tests.support.plants import EXACT, example, only, trio
from tests.support.reference_solvers import pandapower_voltages

FEEDERS = [
    "ieee13/IEEE13Nodeckt.dss",
    "ieee34/ieee34Mod1.dss",
    "ieee37/ieee37.dss",
    "ieee123/IEEE123Master.dss",
    "cigre/cigre_mv_pv_wind.json",
    "simbench/1-MV-rural--0-sw.json",
    "matpower/case18.m",
]


def campaign_on(path, **fields):
    grid = read_feeder(path)
    buses = list(dict.fromkeys(load.bus for load in grid.loads))[1::5][:4]
    return Campaign(
        name="test",
        feeder=path,
        grid=grid,
        meters=[Meter(id="head", bus=min(grid.source_buses))],
        inverters=[
            Inverter(id=f"i{n}", bus=x, kind="battery", kva=30) for n, x in enumerate(buses)
        ],
        **fields,
    )


def values(readings, bus, field):
    return np.array([getattr(reading, field) for reading in readings if reading.bus == bus])


def test_baran_wu_has_its_published_losses_and_lowest_voltage():
    record = Plant(example(uncertainty=EXACT, inverters=())).probe([{}])
    [head] = record.readings
    assert head.p_kw - 3715 == pytest.approx(202.68, abs=0.01)
    assert abs(record.flows[0].voltages_pu).min() == pytest.approx(0.91309, abs=1e-5)
    assert sum(record.loads.values()) == pytest.approx(3715 + 2300j)


@pytest.mark.parametrize("name", ["cigre/cigre_mv_pv_wind.json", "cigre/cigre_lv.json"])
def test_phase_shifting_transformers_agree_with_pandapower(shared, name):
    campaign = campaign_on(shared / "feeders" / name, uncertainty=EXACT)
    theirs = pandapower_voltages(campaign.feeder)
    ours = Plant(campaign).begin_cycle().voltages_pu
    for node, voltage in zip(campaign.grid.nodes, ours, strict=True):
        if (node.bus, "") in theirs:
            assert voltage == pytest.approx(theirs[node.bus, ""], abs=1e-6)
    assert np.ptp(np.angle(ours, deg=True)) > 30


@pytest.mark.parametrize("name", FEEDERS)
def test_the_reported_truth_explains_the_voltages(shared, name):
    """Currents, line errors, taps and source error, put through the estimator's own matrix."""
    campaign = campaign_on(shared / "feeders" / name, uncertainty={"load_prior": 0.3})
    plant, feeder = Plant(campaign, seed=3), campaign.grid
    plant.begin_cycle()
    flow = plant.solve({inverter.id: 20 - 15j for inverter in campaign.inverters})
    layout, state = Layout(feeder), plant.network.state()
    scales = np.array([plant.line_scales.get(line.name, (1, 1)) for line in layout.lines])
    taps = np.array([state.taps[unit.name] for unit in layout.regulators])
    causes = np.append(flow.injected_currents, feeder.source.voltage_pu * plant.source_scale)
    causes[list(feeder.source.nodes)] = 0
    solved = Network(layout, Settings(*scales.T, taps)).factors.solve(causes)
    assert solved[: len(feeder.nodes)] == pytest.approx(flow.voltages_pu, abs=5e-6)
    supplied = flow.injected_currents[list(feeder.source.nodes)]
    assert solved[layout.source_rows] == pytest.approx(supplied, abs=0.01)


def test_loads_keep_their_exponent_far_from_nominal_voltage():
    plant = Plant(example("orchard-road", uncertainty=only(load_exponent=0.7)))
    for scale in (0.8, 1.25):
        flow = plant.begin_cycle(source_scale=scale)
        loads = plant.network.dss.Loads
        consumed = [complex(*plant.network.dss.CktElement.TotalPowers()[:2]) for _ in loads]
        assert consumed[: len(flow.loads_kva)] == pytest.approx(flow.loads_kva, abs=1e-6)
        assert abs(flow.loads_kva.sum() / plant.loads_kva.sum() - 1) > 0.05


def test_a_reading_is_the_net_injection():
    record = Plant(trio()).probe([{"bat": 40 - 25j}])
    assert values(record.readings, "6", "p_kw") == pytest.approx(40 - 60)
    assert values(record.readings, "6", "q_kvar") == pytest.approx(-25 - 20)
    assert values(record.readings, "24", "p_kw") == pytest.approx(80 - 420)  # PV at noon
    assert "6" not in record.loads


def test_three_wire_readings_add_up_to_the_inverter_less_its_load(shared):
    campaign = campaign_on(shared / "feeders/ieee37/ieee37.dss", uncertainty=EXACT)
    inverter = campaign.inverters[0]
    readings = Plant(campaign).probe([{inverter.id: 30}]).readings
    local_kw = sum(load.p_kw for load in campaign.grid.loads if load.bus == inverter.bus)
    assert values(readings, inverter.bus, "p_kw").sum() == pytest.approx(30 - local_kw)
    assert values(readings, inverter.bus, "u_pu") == pytest.approx(1, abs=0.06)


def test_noise_has_the_campaigns_spread_unless_the_device_has_its_own():
    own = Meter(id="own", bus="9", u_noise_pu=5e-3, has_angle=False, power_resolution_kw=0.5)
    noise = only(u_noise_pu=1e-3, theta_noise_deg=0.02, power_noise_kw=0.4)
    readings = Plant(trio(uncertainty=noise, meters=(own,))).probe([{}] * 600).readings
    for field, sigma in {"u_pu": 1e-3, "theta_deg": 0.02, "p_kw": 0.4, "q_kvar": 0.4}.items():
        assert values(readings, "6", field).std() == pytest.approx(sigma, rel=0.1)
    assert values(readings, "9", "u_pu").std() == pytest.approx(5e-3, rel=0.1)
    assert set(values(readings, "9", "theta_deg")) == {None}
    assert set(values(readings, "9", "p_kw") % 0.5) == {0}


def test_source_error_is_new_each_cycle_and_drift_each_slot():
    plant = Plant(trio(uncertainty=only(source_error_pu=0.02, source_drift_pu=1e-3)))
    head = np.array([values(plant.probe([{}] * 2).readings, "1", "u_pu") for _ in range(300)])
    assert head[:, 0].std() == pytest.approx(0.02, rel=0.12)
    assert np.diff(head).std() == pytest.approx(1e-3 * 2**0.5, rel=0.12)


def test_the_angle_reference_turns_every_device_alike_in_each_slot():
    readings = Plant(trio(uncertainty=only(theta_reference_deg=5))).probe([{}] * 400).readings
    head, other = (values(readings, bus, "theta_deg") for bus in ("1", "6"))
    assert head.std() == pytest.approx(5, rel=0.12)
    assert np.ptp(other - head) < 1e-6


def test_load_drift_is_a_share_of_the_kva_on_p_and_on_q():
    readings = Plant(trio(uncertainty=only(load_drift=0.01))).probe([{}] * 500).readings
    for field in ("p_kw", "q_kvar"):
        assert values(readings, "24", field).std() == pytest.approx(0.01 * abs(420 + 200j), rel=0.1)


def test_biases_and_line_errors_persist_with_their_stated_spread():
    campaign = example(uncertainty=only(u_bias_pu=1e-3, line_error=0.1))
    plants = [Plant(campaign, seed) for seed in range(12)]
    assert np.std([list(x.line_scales.values()) for x in plants]) == pytest.approx(0.1, rel=0.1)
    biases = [sensor.bias_pu for plant in plants for sensor in plant.sensors.values()]
    assert np.std(biases) == pytest.approx(1e-3, rel=0.15)
    first, second = (values(plants[0].probe([{}]).readings, "1", "u_pu") for _ in range(2))
    assert first == pytest.approx(second, abs=1e-10)
    assert first == pytest.approx(1 + plants[0].sensors["head"].bias_pu, abs=1e-10)


@pytest.mark.parametrize(("prior", "spread"), [(0.1, 0.1), (None, 0.3)])
def test_loads_lie_one_prior_from_the_file_at_any_hour_and_partly_persist(prior, spread):
    feeder = example().grid
    sizes = np.array([load.kva for load in feeder.loads])
    draws = [TrueLoads(feeder, only(load_prior=prior), np.random.default_rng(n)) for n in range(80)]
    morning, evening = (
        np.ravel([(loads.at(hour * 3600) - loads.filed_kva) / sizes for loads in draws])
        for hour in (7, 19)
    )
    for part in (morning.real, morning.imag, evening.real):
        assert part.std() == pytest.approx(spread, rel=0.05)
    assert 0.2 < np.corrcoef(morning.real, evening.real)[0, 1] < 0.8


def test_a_seed_gives_the_same_readings_and_another_seed_others():
    first, again, other = (Plant(example(), seed).probe([{}]).readings for seed in (1, 1, 2))
    assert first == again != other


def test_regulators_move_between_cycles_and_hold_during_a_probe():
    plant = Plant(example("orchard-road", uncertainty=EXACT))
    plant.begin_cycle(source_scale=1.0)
    before = plant.network.state().taps
    plant.solve({"bat-village": -3000j})
    assert plant.network.state().taps == before
    plant.begin_cycle(source_scale=0.95)
    assert all(ratio > before[name] for name, ratio in plant.network.state().taps.items())


def test_faults_strike_between_slots():
    campaign = example("orchard-road", uncertainty=EXACT)
    plant = Plant(campaign)
    plant.begin_cycle()
    network, state = plant.network, plant.network.state()
    tap, capacitor = min(state.taps), min(state.capacitors)
    line = max(campaign.grid.lines, key=lambda x: abs(x.impedance).max() * x.closed)
    faults = {
        2: lambda: network.set_tap(tap, state.taps[tap] + 0.0125),
        3: lambda: network.set_capacitor(capacitor, not state.capacitors[capacitor]),
        4: lambda: plant.step_load("village", 100),
        5: lambda: network.scale_line(line.name, 3, 3),
    }
    flows = plant.probe([{}] * 6, before_slot=faults).flows
    changes = abs(np.diff([flow.voltages_pu for flow in flows], axis=0)).max(axis=1)
    assert changes[0] == pytest.approx(0.0125, rel=0.2)
    assert (changes[1:4] > 2e-4).all()
    assert changes[4] < 1e-9
    assert network.state().capacitors[capacitor] != state.capacitors[capacitor]


@pytest.mark.parametrize("name", ["baran-wu-33", "orchard-road"])
def test_closing_a_tie_and_opening_it_again(name):
    campaign = example(name, uncertainty=EXACT)
    if not (ties := [line for line in campaign.grid.lines if not line.closed]):
        ties = [campaign.grid.lines[-1]]  # a radial table: cut its last line instead
    plant, tie = Plant(campaign), ties[0]
    filed = plant.begin_cycle().voltages_pu
    plant.network.set_switch(tie.name, not tie.closed)
    assert abs(plant.solve({}).voltages_pu - filed).max() > 1e-4
    assert plant.network.state().switches[tie.name] != tie.closed
    plant.network.set_switch(tie.name, tie.closed)
    assert plant.solve({}).voltages_pu == pytest.approx(filed, abs=1e-8)


def test_loadings_match_opendss(shared):
    plant = Plant(campaign_on(shared / "feeders/ieee13/IEEE13Nodeckt.dss", uncertainty=EXACT))
    plant.begin_cycle()
    dss = plant.network.dss
    dss.Circuit.SetActiveElement("transformer.xfm1")
    rated_amps = 500 / 0.48 / 3**0.5
    secondary_amps = max(dss.CktElement.CurrentsMagAng()[8::2])
    assert plant.circuit.loadings()["xfm1"] == pytest.approx(secondary_amps / rated_amps, rel=1e-3)


def test_an_overload_is_an_error_from_which_the_plant_recovers():
    plant = Plant(trio())
    before = plant.begin_cycle().voltages_pu
    with pytest.raises(PowerFlowError, match="overloaded"):
        plant.solve({"bat": -1e5})
    assert plant.solve({}).voltages_pu == pytest.approx(before, abs=1e-9)


def test_an_unknown_element_is_named():
    with pytest.raises(InputError, match=r"'villag' has no load.*Did you mean 'village'"):
        Plant(example("orchard-road")).step_load("villag", 1)
