"""Compile an OpenDSS file safely, and say how its parts are named in a `Feeder`."""

from dataclasses import dataclass, field
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.grid.feeder import Node
from orchestrator.grid.importers.fork_server import note_place
from orchestrator.grid.importers.notes import Notes
from orchestrator.grid.importers.opendss import repairs
from orchestrator.grid.importers.opendss.script import ScriptRunner
from orchestrator.grid.importers.opendss.solution import build_matrix, solve_snapshot
from orchestrator.grid.importers.opendss.vocabulary import (
    Engine,
    cause_of,
    engine_error,
    new_engine,
)
from orchestrator.grid.importers.opendss.voltage_bases import voltage_bases

NODE_NUMBERS = {"a": 1, "b": 2, "c": 3, "n": 4}

_REPAIRS = {
    f"{repairs.BUSBAR_OHMS:g} ohm, in place of next to none, in": repairs.busbars,
    "An earthing reactor for the Rneut and Xneut of": repairs.earthed_star_points,
    "A delta connection, for the floating star point of": repairs.floating_star_points,
}


@dataclass(frozen=True)
class Circuit:
    """A compiled OpenDSS circuit, with the notes and repairs made on the way."""

    engine: Engine
    """A context of its own, at the solved base case, with controls as the file left them."""
    notes: Notes
    edits: list[str] = field(default_factory=list)
    """The commands that were run after the script, to repair it."""

    def repair(self, reason: str, found: repairs.Repairs) -> bool:
        """Whether there was anything to repair."""
        for name, commands in found.items():
            self.notes.assume(reason, name)
            self.edits.extend(commands)
            for command in commands:
                self.engine.Text.Command(command)
        return bool(found)


def compile_circuit(path: Path) -> Circuit:
    """Runs no program, writes no file, and leaves the working directory alone.

    The engine runs in this process: give it only a file that `read_feeder` has taken.
    """
    engine, notes = new_engine(), Notes()
    runner = ScriptRunner(engine, notes)
    runner.run(path)
    note_place(path)
    if not engine.Basic.NumCircuits():
        raise InputError(f"{path}: defines no circuit. Give the master file, with 'New Circuit'.")
    _check_frequency(engine, runner.late_frequency_place, notes)
    circuit = Circuit(engine, notes)
    try:
        build_matrix(engine)
        for reason, find in _REPAIRS.items():
            if circuit.repair(reason, find(engine)):
                build_matrix(engine)
        if not solve_snapshot(engine):
            notes.ignore("Controls that hunt, left where OpenDSS gave up, in", path.name)
        if not engine.Solution.Converged():
            raise InputError(f"{path}: OpenDSS finds no base case. Check the loads and impedances.")
        bases = voltage_bases(engine, runner.states_bases, runner.buses_with_own_base)
        if circuit.repair(
            "The supply's rating, for missing or unfit voltage bases, at buses", bases
        ):
            solve_snapshot(engine)  # the engine judges convergence in per unit
    except engine_error() as error:
        raise InputError(f"{path}: OpenDSS cannot solve the circuit: {cause_of(error)}") from None
    return circuit


def _check_frequency(engine: Engine, late_place: str, notes: Notes) -> None:
    """Whatever was defined before the frequency was set keeps the earlier one."""
    if not late_place:
        return
    frequency_hz = engine.Solution.Frequency()
    for source in engine.Vsources:
        if source.Frequency() != frequency_hz:
            raise InputError(
                f"{late_place}: {frequency_hz:g} Hz is set after the source was defined at "
                f"{source.Frequency():g} Hz, so OpenDSS leaves the circuit dead. Move it up: put "
                f"'Set DefaultBaseFreq={frequency_hz:g}' before 'New Circuit'."
            )
    reason = "Elements above this line keep the old frequency; move 'Set DefaultBaseFreq' up"
    notes.warn(reason, late_place)


def terminal_number(node: Node) -> int:
    """The node's number in its OpenDSS file."""
    return node.number or node_number(node.phase)


def node_number(phase: str) -> int:
    """OpenDSS's usual number for a `Node.phase`: a, b, c, n, or else "x" and the number."""
    return NODE_NUMBERS.get(phase) or int(phase.removeprefix("x"))
