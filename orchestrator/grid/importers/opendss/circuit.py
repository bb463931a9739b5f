"""Compile an OpenDSS file safely, and say how its parts are named in a `Feeder`."""

from dataclasses import dataclass
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.grid.importers.opendss.script import ScriptRunner
from orchestrator.grid.importers.opendss.solution import mend_voltage_bases, solve_snapshot
from orchestrator.grid.importers.opendss.vocabulary import Engine, engine_error, new_engine

NODE_NUMBERS = {"a": 1, "b": 2, "c": 3, "n": 4}


@dataclass(frozen=True)
class Circuit:
    engine: Engine
    """A context of its own, at the solved base case, with controls as the file left them."""
    ignored: dict[str, list[str]]
    """Names, by the reason that they were passed over."""


def compile_circuit(path: Path) -> Circuit:
    """Runs no program, writes no file, and leaves the working directory alone."""
    engine = new_engine()
    runner = ScriptRunner(engine)
    runner.run(path)
    if not engine.Basic.NumCircuits():
        raise InputError(f"{path}: defines no circuit. Give the master file, with 'New Circuit'.")
    ignored = {"Commands that are no part of a snapshot": runner.skipped}
    try:
        if not solve_snapshot(engine):
            ignored["Controls that hunt, left where OpenDSS gave up, in"] = [path.name]
        if not engine.Solution.Converged():
            raise InputError(f"{path}: OpenDSS finds no base case. Check the loads and impedances.")
        reason = "Missing or unfit voltage bases, replaced by the transformers' ratings, at buses"
        ignored[reason] = mend_voltage_bases(engine)
    except engine_error() as error:
        cause = " ".join(str(error.args[-1]).split())
        raise InputError(f"{path}: OpenDSS cannot solve the circuit: {cause}") from None
    return Circuit(engine, ignored)


def node_number(phase: str) -> int:
    """OpenDSS's number for a `Node.phase`: a, b, c, n, or else "x" and the number."""
    return NODE_NUMBERS.get(phase) or int(phase.removeprefix("x"))
