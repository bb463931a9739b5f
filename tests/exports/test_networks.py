"""Exported networks, solved afresh by OpenDSS and pandapower, against the estimated voltages."""

import re
import shutil
from functools import cache

import numpy as np
import pandapower
import pytest

from orchestrator.campaign.loader import load_campaign
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.campaign.starter.starter import demo_campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import InputError
from orchestrator.exports.opendss import opendss_script
from orchestrator.exports.operating_point import OperatingPoint
from orchestrator.exports.pandapower_net import pandapower_json
from orchestrator.exports.tables import Stamp
from orchestrator.grid.importers.opendss.vocabulary import new_engine
from simulators.plant import Plant
from tests.support import CONFIGS
from tests.support.stored import NOON, estimated_cycle, example

TOLERANCE_PU = 1e-6
UNBALANCED = ["ieee13/IEEE13Nodeckt.dss", "ieee37/ieee37.dss", "ieee123/IEEE123Master.dss"]
BALANCED = ["cigre/cigre_mv_pv_wind.json", "simbench/1-LV-rural1--0-sw.json", "matpower/case18.m"]


@cache
def cycle_of(path):
    campaign = demo_campaign(path)
    return campaign, estimated_cycle(campaign)


def exported(convert, campaign, report, path=None):
    point = OperatingPoint.of(campaign, report)
    return convert(point, path or campaign.feeder, Stamp.of(report, NOON))


def opendss_miss_pu(campaign, report, folder):
    (folder / "case.dss").write_text(exported(opendss_script, campaign, report).text)
    engine = new_engine()
    engine(f'redirect "{folder / "case.dss"}"')
    assert engine.Solution.Converged()
    misses = []
    for voltage in report.estimate.voltages:
        if voltage.bus.endswith("(open end)"):
            continue
        name = voltage.bus
        if campaign.grid.balanced:
            name = re.sub(r"[^a-z0-9_-]+", "_", name.lower())
        assert engine.Circuit.SetActiveBus(name) >= 0
        phasors = np.array(engine.Bus.PuVoltage()).view(complex)
        if name in campaign.grid.three_wire_buses:
            phasors -= phasors.mean()
        phasor = phasors[engine.Bus.Nodes().index("abc".index(voltage.phase) + 1)]
        misses.append(abs(abs(phasor) - voltage.u_pu))
    engine.Basic.ClearAll()
    return max(misses)


def pandapower_miss_pu(campaign, report):
    net = pandapower.from_json_string(exported(pandapower_json, campaign, report).text)
    net.res_bus = net.res_bus.iloc[:0]
    pandapower.runpp(net, numba=False)
    assert net.gridprobe["cycle_id"] == report.cycle_id
    solved = dict(zip(net.bus.name, net.res_bus.vm_pu, strict=True))
    real = (each for each in report.estimate.voltages if not each.bus.endswith("(open end)"))
    return max(abs(solved[each.bus] - each.u_pu) for each in real)


@pytest.mark.parametrize("name", UNBALANCED + BALANCED)
def test_opendss_reproduces_the_estimated_voltages(shared, tmp_path, name):
    assert opendss_miss_pu(*cycle_of(shared / "feeders" / name), tmp_path) < TOLERANCE_PU


@pytest.mark.parametrize("name", BALANCED)
def test_pandapower_reproduces_the_estimated_voltages(shared, name):
    campaign, report = cycle_of(shared / "feeders" / name)
    assert pandapower_miss_pu(campaign, report) < TOLERANCE_PU
    assert exported(pandapower_json, campaign, report).miss_pu < TOLERANCE_PU


def test_a_line_table_with_an_awkward_name_exports_to_both(tmp_path):
    assert opendss_miss_pu(*example(), tmp_path) < TOLERANCE_PU
    assert pandapower_miss_pu(*example()) < TOLERANCE_PU


@pytest.mark.parametrize("told", [True, False])
def test_switching_capacitors_and_a_silent_inverter_are_carried_over(tmp_path, told):
    campaign = load_campaign(CONFIGS / "orchard-road.yaml")
    plant = Plant(campaign)
    plant.network.set_switch("tie", True)
    state = None
    if told:
        plant.network.set_switch("mill_switch", False)
        plant.network.set_capacitor("crossing", False)
        plant.begin_cycle()
        state = plant.network.state().model_copy(update={"taps": {}})
    silent = ["packhouse"] * told
    report = estimated_cycle(campaign, plant=plant, state=state, silent=silent)
    assert told or [finding.subject for finding in report.estimate.findings] == ["tie"]
    assert opendss_miss_pu(campaign, report, tmp_path) < TOLERANCE_PU


def test_devices_that_share_a_bus_or_read_their_own_output_are_each_a_generator(tmp_path):
    campaign = load_campaign(CONFIGS / "orchard-road.yaml")
    first, second, *others = campaign.inverters
    roof = {"kind": "battery", "kva": 10, "reads": "output", "phases": ("a",)}
    inverters = (
        first,
        Inverter(id="behind-a-meter", bus=first.bus, **roof),
        second.model_copy(update={"reads": "output"}),
        Inverter(id="beside-another", bus=second.bus, **roof),
        *others,
    )
    campaign = campaign.model_copy(update={"inverters": inverters})
    report = estimated_cycle(campaign)

    draws = OperatingPoint.of(campaign, report).draws
    for schedule in report.plan.schedules:
        output_kw = -sum(draw.kva.real for draw in draws if draw.inverter == schedule.id)
        assert output_kw == pytest.approx(np.mean([x.p_kw for x in schedule.setpoints]))
    assert opendss_miss_pu(campaign, report, tmp_path) < TOLERANCE_PU


def test_a_service_transformers_fitted_impedance_is_carried_over(shared, tmp_path):
    campaign, _ = cycle_of(shared / "feeders" / UNBALANCED[0])
    doubtful = campaign.uncertainty.model_copy(update={"transformer_error": 0.3})
    campaign = campaign.model_copy(update={"uncertainty": doubtful})
    report = estimated_cycle(campaign)

    assert report.estimate.transformer_scales
    assert opendss_miss_pu(campaign, report, tmp_path) < TOLERANCE_PU
    unscaled = report.estimate.model_copy(update={"transformer_scales": {}})
    assert opendss_miss_pu(campaign, report.with_(estimate=unscaled), tmp_path) > TOLERANCE_PU


def test_the_cycles_state_reaches_the_operators_pandapower_network(shared):
    campaign, _ = cycle_of(shared / "feeders" / BALANCED[0])
    switch = next(line.name for line in campaign.grid.lines if not line.closed)
    plant = Plant(campaign)
    plant.network.set_switch(switch, True)
    report = estimated_cycle(campaign, plant=plant, state=FeederState(switches={switch: True}))
    assert pandapower_miss_pu(campaign, report) < TOLERANCE_PU


def test_inverters_are_apart_from_the_loads_at_their_buses():
    campaign, report = example()
    net = pandapower.from_json_string(exported(pandapower_json, campaign, report).text)
    outputs_kw = [np.mean([x.p_kw for x in each.setpoints]) for each in report.plan.schedules]
    assert list(net.sgen.name) == [each.id for each in report.plan.schedules]
    assert list(1000 * net.sgen.p_mw) == pytest.approx(outputs_kw)


def test_a_feeder_file_that_has_changed_is_noticed(tmp_path):
    campaign = load_campaign(CONFIGS / "orchard-road.yaml")
    report, changed = estimated_cycle(campaign), tmp_path / "changed.dss"
    shutil.copy(campaign.feeder, changed)
    assert exported(opendss_script, campaign, report, changed).miss_pu < TOLERANCE_PU
    changed.write_text(campaign.feeder.read_text().replace("xhl=7", "xhl=9"))
    assert exported(opendss_script, campaign, report, changed).miss_pu > 1e-3
    changed.write_text(campaign.feeder.read_text().replace("reg_a", "other"))
    with pytest.raises(InputError, match="--feeder-file"):
        exported(opendss_script, campaign, report, changed)
    with pytest.raises(InputError, match="unbalanced"):
        exported(pandapower_json, campaign, report)
