"""An estimate as an OpenDSS script: over the operator's own model, or whole for a balanced one."""

from pathlib import Path

import numpy as np

from orchestrator.errors import GridprobeError, InputError
from orchestrator.exports.opendss_balanced import BalancedCircuit
from orchestrator.exports.opendss_edits import edits
from orchestrator.exports.operating_point import MEANING, Network, OperatingPoint
from orchestrator.exports.tables import Stamp
from orchestrator.grid.importers.opendss.circuit import compile_circuit, terminal_number
from orchestrator.grid.importers.opendss.vocabulary import Engine, engine_error, new_engine

_SOLVE = ("Set controlmode=off loadmult=1 genmult=1 maxiterations=200 tolerance=1e-7", "Solve")


def opendss_script(point: OperatingPoint, feeder_file: Path, stamp: Stamp) -> Network:
    feeder = point.feeder
    compiled = None if feeder.balanced else compile_circuit(feeder_file)
    engine = compiled.engine if compiled else new_engine()
    try:
        if compiled is None:
            circuit = BalancedCircuit(point)
            opening, commands = ["Clear"], list(circuit.commands())
            terminals = [(bus, 1) for bus in circuit.buses]
        else:
            opening = [f'Redirect "{feeder_file}"', *compiled.edits]  # the importer's repairs
            commands = list(edits(point, engine))
            terminals = [(node.bus, terminal_number(node)) for node in feeder.nodes]
        commands += _SOLVE
        voltages = _solved_pu(engine, commands, terminals)
    except engine_error() as error:
        raise InputError(
            f"{feeder_file}: the estimate cannot be applied to it: {error.args[-1]} "
            "If the file has changed since the cycle, give the old one with --feeder-file."
        ) from None
    finally:
        engine.Basic.ClearAll()
    header = [f"! {line}" for line in (stamp.sentence, MEANING)]
    return Network("\n".join([*header, *opening, *commands, ""]), point.miss_pu(voltages))


def _solved_pu(
    engine: Engine, commands: list[str], terminals: list[tuple[str, int]]
) -> dict[int, complex]:
    for command in commands:
        engine.Text.Command(command)
    if not engine.Solution.Converged():
        raise GridprobeError("OpenDSS finds no solution at the estimated loads.")
    voltages: dict[tuple[str, int], complex] = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        per_unit = np.array(engine.Bus.PuVoltage()).view(complex)
        voltages |= {(bus, n): u for n, u in zip(engine.Bus.Nodes(), per_unit, strict=True)}
    return {node: voltages[key] for node, key in enumerate(terminals) if key in voltages}
