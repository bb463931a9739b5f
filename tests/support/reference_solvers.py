"""Each feeder format's own solver, and how far our base case lies from its voltages."""

import os
import warnings
from pathlib import Path

import numpy as np

from orchestrator.grid.importers.matpower_syntax import CaseFile
from orchestrator.grid.importers.opendss.circuit import terminal_number
from orchestrator.grid.importers.opendss.vocabulary import new_engine
from orchestrator.grid.powerflow import base_case
from tests.support import SHARED

_MASTERS = ("*/*.m", "*/*.json", "*/*Master*", "ieee13/*Nodeckt.dss", "ieee3[47]/ieee3*.dss")


def shared_feeders():
    """The path of every master file, relative to the shared feeders' folder."""
    if not SHARED.is_dir():  # one name, for the fixture `shared` to skip with its reason
        return ["absent"]
    folder = SHARED / "feeders"
    found = (path for pattern in _MASTERS for path in folder.glob(pattern))
    return sorted(path.relative_to(folder).as_posix() for path in found)


def largest_difference_pu(feeder, path):
    """Over all nodes, in magnitude and angle together. Fails if a live bus is missing."""
    state = base_case(feeder).state[:, 0]
    ours = {
        (node.bus, node.phase and terminal_number(node)): voltage
        for node, voltage in zip(feeder.nodes, state, strict=False)
        if not node.bus.endswith("(open end)")
    }
    solver = {".dss": opendss_voltages, ".m": matpower_voltages, ".json": pandapower_voltages}
    theirs = solver[Path(path).suffix.lower()](path)
    missing = [key for key, voltage in theirs.items() if abs(voltage) > 0.5 and key not in ours]
    assert not missing, f"live in the reference only: {missing}"
    differences = {key: voltage - theirs[key] for key, voltage in ours.items()}
    for bus in feeder.three_wire_buses:  # its voltage to ground is set by round-off
        keys = [(bus, terminal_number(feeder.nodes[i])) for i in feeder.phase_nodes[bus].values()]
        common = np.mean([differences[key] for key in keys])
        differences |= {key: differences[key] - common for key in keys}
    return max(map(abs, differences.values()))


def opendss_voltages(path):
    """By OpenDSS's own Redirect; then with its controls frozen and constant-power loads."""
    engine = new_engine()
    engine(f'redirect "{os.fspath(path)}"')
    engine("set maxiterations=200 maxcontroliter=200")
    engine("solve")
    engine("set controlmode=off tolerance=1e-8")
    engine("batchedit load..* model=1 vminpu=0.1 vlowpu=0.05 vmaxpu=2")
    for class_name in ("generator", "pvsystem", "storage"):
        engine(f"batchedit {class_name}..* vminpu=0.1 vmaxpu=2")
    engine("solve")
    voltages = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        per_unit = np.array(engine.Bus.PuVoltage()).view(complex)
        voltages |= {(bus, n): v for n, v in zip(engine.Bus.Nodes(), per_unit, strict=True)}
    engine.Basic.ClearAll()
    return voltages


def pandapower_voltages(path):
    import pandapower

    net = pandapower.from_json(os.fspath(path))
    named = net.bus.name.notna().all() and net.bus.name.is_unique
    return _solved(net, net.bus.name if named else net.bus.index)


def matpower_voltages(path):
    """By pandapower's port of MATPOWER's solver, on the tables as we parse them."""
    from pandapower.converter.pypower import from_ppc

    tables = CaseFile(Path(path)).tables
    case = {"version": "2", "baseMVA": tables["baseMVA"].item()}
    for name, width in (("bus", 13), ("gen", 21), ("branch", 13)):
        table = tables[name][:, :width]
        case[name] = np.pad(table, ((0, 0), (0, width - table.shape[1])))
    case["bus"][:, 9] = (
        10.0  # all is in per unit; with one level, the converter keeps each tap's side
    )
    with warnings.catch_warnings(action="ignore"):
        net = from_ppc(case)
    return _solved(net, net.bus.index, trafo_model="pi")


def _solved(net, names, **options):
    import pandapower

    pandapower.runpp(
        net,
        numba=False,
        voltage_depend_loads=False,
        tolerance_mva=1e-9,
        max_iteration=50,
        **options,
    )
    voltages = net.res_bus.vm_pu * np.exp(1j * np.radians(net.res_bus.va_degree))
    return {(str(name), ""): v for name, v in zip(names, voltages.fillna(0), strict=True)}
