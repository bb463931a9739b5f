"""Feed a script to the engine line by line, leaving out all that is not about the circuit.

OpenDSS's own `Redirect` would also run programs, load libraries, write reports and change the
working directory. So files are followed here, and each command is rebuilt from its parameters.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.files.paths import find_file, is_file, nearest_file
from orchestrator.files.problems import did_you_mean
from orchestrator.files.text import MAX_FILE_BYTES, MIB, read_text
from orchestrator.grid.importers.fork_server import note_place
from orchestrator.grid.importers.notes import Notes
from orchestrator.grid.importers.opendss import vocabulary
from orchestrator.grid.importers.opendss.solution import solve_snapshot
from orchestrator.grid.importers.opendss.syntax import (
    Parameter,
    commands,
    expand,
    parameters,
    quoted,
)
from orchestrator.grid.importers.opendss.vocabulary import Engine

MAX_REDIRECT_DEPTH = 32
MAX_REDIRECTS = 10_000

_FILE_ARRAY = re.compile(r"""[("'\[{]\s*\w+\s*=""")
_VARIABLE = re.compile(r"@\w+")


class _LineError(Exception):
    """A fault in the present line; the runner adds the place."""


class ScriptRunner:
    """An interpreter of OpenDSS scripts, which passes on only what describes the circuit."""

    def __init__(self, engine: Engine, notes: Notes) -> None:
        self.states_bases = False
        self.buses_with_own_base: set[str] = set()
        self.late_frequency_place = ""  # where it was changed after the circuit was made
        self._notes = notes
        self._place = ""
        self._engine = engine
        self._open_files: list[Path] = []
        self._folder = Path()
        self._variables: dict[str, str] = {}
        self._files_read = 0
        self._characters_read = 0
        self._handlers: dict[str, Callable[[str, list[Parameter]], None]] = {
            **dict.fromkeys(("new", "edit", "batchedit"), self._define),
            **dict.fromkeys(("more", "m", "~"), self._continue),
            **dict.fromkeys(("redirect", "compile"), self._include),
            **dict.fromkeys(("open", "close"), self._switch),
            **dict.fromkeys(("set", "solve"), self._set),
            **dict.fromkeys(("buscoords", "latlongcoords"), self._place_buses),
            **dict.fromkeys(("clear", "clearall"), self._clear),
            **dict.fromkeys(vocabulary.PLAIN_COMMANDS, self._send),
            "setkvbase": self._set_base,
            "cd": self._change_folder,
            "var": self._assign,
        }

    def run(self, path: Path) -> None:
        script = read_text(path)
        self._files_read += 1
        self._characters_read += len(script)
        self._open_files.append(path.resolve())
        self._folder = path.parent
        for number, words in commands(script):
            self._place = f"{path}, line {number}"
            note_place(self._place)
            try:
                self._execute(words)
            except (_LineError, vocabulary.engine_error()) as error:
                cause = vocabulary.cause_of(error)
                if "create a circuit" in cause.lower():
                    cause = "no circuit is defined yet. Give the master file, with 'New Circuit'."
                raise InputError(f"{self._place}: {cause}") from None
        self._open_files.pop()

    def _execute(self, words: list[Parameter]) -> None:
        if self._variables and words[0].text.lower() != "var":
            words = [self._substituted(word) for word in words]
        first, *rest = words
        if first.name:
            self._assign_property(first, rest)
            return
        command = expand(first.value, vocabulary.command_names())
        if command is None:
            nearest = did_you_mean(first.value, vocabulary.command_names())
            raise _LineError(f"{first.value[:40]!r} is not an OpenDSS command.{nearest}")
        if command in vocabulary.REFUSED_COMMANDS:
            raise _LineError(
                f"{command} rewrites the circuit. Run it in OpenDSS, and save the result."
            )
        if command in self._handlers:
            self._handlers[command](command, rest)
        else:
            self._skip(command)

    def _send(self, command: str, words: list[Parameter]) -> None:
        self._engine.Text.Command(" ".join([command, *map(str, words)]))

    def _skip(self, what: str) -> None:
        self._notes.ignore("Commands that are no part of a snapshot", what)

    def _clear(self, *_: object) -> None:
        self._send("clear", [])
        self.states_bases, self.late_frequency_place = False, ""
        self.buses_with_own_base.clear()

    def _set_base(self, command: str, words: list[Parameter]) -> None:
        self._send(command, words)
        self.buses_with_own_base.update(w.value.lower() for w in words if w.name in ("", "bus"))

    def _define(self, command: str, words: list[Parameter]) -> None:
        if not words:
            raise _LineError(f"{command} needs an element, such as Line.L1.")
        target, *rest = words
        class_name, dot, name = target.value.partition(".")
        if not dot:
            class_name, name = self._active_class(), target.value
        class_name = class_name.lower()
        checked = self._checked("vsource" if class_name == "circuit" else class_name, rest)
        self._send(command, [Parameter("", quoted(f"{class_name}.{name}")), *checked])

    def _continue(self, _: str, words: list[Parameter]) -> None:
        self._send("~", list(self._checked(self._active_class(), words)))

    def _assign_property(self, first: Parameter, rest: list[Parameter]) -> None:
        """The short form of an edit: Class.name.property=value."""
        target, _, name = first.name.rpartition(".")
        words = [Parameter(name, first.text), *rest]
        if target:
            self._define("edit", [Parameter("", quoted(target)), *words])
        else:
            self._continue("~", words)

    def _switch(self, command: str, words: list[Parameter]) -> None:
        """The engine reads uninitialised memory for an open load, so that is disabled instead."""
        if (
            not words
            or words[0].value.partition(".")[0].lower() not in vocabulary.INJECTING_CLASSES
        ):
            self._send(command, words)
        elif any(word.value != "0" for word in words[2:]):
            raise _LineError(
                f"{words[0].value} cannot be switched by conductor. Split it by phase."
            )
        else:
            self._send("disable" if command == "open" else "enable", words[:1])

    def _active_class(self) -> str:
        return str(self._engine.ActiveClass.ActiveClassName()).lower()

    def _checked(self, class_name: str, words: list[Parameter]) -> Iterator[Parameter]:
        """Each parameter under its full name, less those that would write a file."""
        names = vocabulary.property_names(class_name)
        if not names:
            nearest = did_you_mean(class_name, self._engine.Basic.Classes())
            raise _LineError(f"{class_name!r} is not a class that this OpenDSS knows.{nearest}")
        position = -1
        for word in words:
            name = (
                expand(word.name, names) if word.name else next(iter(names[position + 1 :]), None)
            )
            if name is None and (renamed := vocabulary.present_name(class_name, word.name)):
                self._notes.assume("Properties under an old name", f"{word.name} is {renamed}")
                name = renamed.lower()
            if name is None:
                nearest = did_you_mean(word.name, names)
                raise _LineError(f"{class_name} has no property for {str(word)[:60]!r}.{nearest}")
            position = names.index(name)
            _refuse_harm(class_name, name, word.value)
            if _writes_file(class_name, name, word.value):
                self._skip(f"{class_name} {name}")
            else:
                yield Parameter(name, self._with_full_paths(name, word))

    def _with_full_paths(self, name: str, word: Parameter) -> str:
        if name in vocabulary.FILE_PROPERTIES:
            return quoted(str(self._existing(word.value).resolve()))
        if _FILE_ARRAY.match(word.text) and (inner := parameters(word.value)):  # (file=a.csv col=2)
            inner[0] = Parameter(
                inner[0].name, quoted(str(self._existing(inner[0].value).resolve()))
            )
            return quoted(" ".join(map(str, inner)))
        return word.text

    def _existing(self, name: str) -> Path:
        path = find_file(name, self._folder)
        if not is_file(path):
            raise _LineError(f"there is no file {name!r} in {self._folder}.{nearest_file(path)}")
        return path

    def _include(self, command: str, words: list[Parameter]) -> None:
        if not words:
            raise _LineError(f"{command} needs a file name.")
        name = words[0].value
        lacks_suffix = not is_file(find_file(name, self._folder)) and "." not in name[-4:]
        path = self._existing(f"{name}.dss" if lacks_suffix else name)
        if path.resolve() in self._open_files:
            raise _LineError(f"{path.name} is already being read: the redirects form a loop.")
        if len(self._open_files) >= MAX_REDIRECT_DEPTH:
            raise _LineError(f"redirects nest deeper than the limit of {MAX_REDIRECT_DEPTH}.")
        if self._files_read > MAX_REDIRECTS or self._characters_read > MAX_FILE_BYTES:
            limits = f"{MAX_REDIRECTS:,} files or {MAX_FILE_BYTES // MIB} MiB"
            raise _LineError(f"the redirects read more than the limit of {limits}.")
        folder = self._folder
        self.run(path)
        self._folder = folder if command == "redirect" else path.parent

    def _set(self, command: str, words: list[Parameter]) -> None:
        for word in words:
            option = expand(word.name, vocabulary.option_names())
            if option in vocabulary.MODEL_OPTIONS:
                before_hz = self._frequency_hz()
                self._send("set", [Parameter(option, word.text)])
                self.states_bases |= option == "voltagebases"
                if self._frequency_hz() != before_hz:
                    self.late_frequency_place = self._place
            elif option == "datapath":
                self._change_folder(option, [word])
            elif option is None and word.name:
                nearest = did_you_mean(word.name, vocabulary.option_names())
                raise _LineError(f"{word.name!r} is not an OpenDSS option.{nearest}")
            elif option not in vocabulary.SOLVER_OPTIONS and not word.value.lower().startswith(
                "snap"
            ):
                self._skip(f"set {word}")
        if command == "solve":
            solve_snapshot(self._engine)

    def _frequency_hz(self) -> float | None:
        return self._engine.Solution.Frequency() if self._engine.Basic.NumCircuits() else None

    def _change_folder(self, command: str, words: list[Parameter]) -> None:
        if words and (folder := find_file(words[0].value, self._folder)).is_dir():
            self._folder = folder
        else:
            self._skip(f"{command} to a folder that is not here")

    def _place_buses(self, command: str, words: list[Parameter]) -> None:
        try:
            path = self._existing(words[0].value if words else "")
            self._send(command, [Parameter("", quoted(str(path.resolve())))])
        except (_LineError, vocabulary.engine_error()):
            self._skip(f"{command} from a missing or unreadable file")

    def _assign(self, _: str, words: list[Parameter]) -> None:
        self._variables |= {word.name: self._substituted(word).value for word in words if word.name}

    def _substituted(self, word: Parameter) -> Parameter:
        variable = _VARIABLE.match(word.value)
        if not variable or variable[0].lower() not in self._variables:
            return word
        value = self._variables[variable[0].lower()] + word.value[variable.end() :]
        return Parameter(word.name, quoted(value))


def _refuse_harm(class_name: str, name: str, value: str) -> None:
    if name in vocabulary.PROGRAM_PROPERTIES and value.lower() not in ("", "none"):
        raise _LineError(f"{name} would load a program. Use a built-in {class_name} model.")
    injects = class_name in vocabulary.INJECTING_CLASSES
    if injects and name == "phases" and not re.fullmatch(r"\s*[123](\.0*)?\s*", value):
        # With more, the engine writes past its buffers.
        raise _LineError(f"a {class_name} has 1, 2 or 3 phases, not {value[:20]}.")


def _writes_file(class_name: str, name: str, value: str) -> bool:
    if name == "action" and class_name not in vocabulary.SWITCH_CLASSES:
        return not (class_name == "loadshape" and value.lower().startswith("n"))  # normalize
    return name == "debugtrace" and not value.lower().startswith(("n", "f"))
