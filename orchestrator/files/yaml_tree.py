"""Parse YAML into dicts, lists and strings, within limits, keeping the line of each key.

Scalars stay text, so that 0632, 1e3 and no survive as bus names; the model that validates the
tree decides what is a number.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from orchestrator.errors import InputError
from orchestrator.files.text import MIB, read_text

MAX_YAML_BYTES = 16 * MIB
MAX_DEPTH = 32
MAX_VALUES = 1_000_000
"""With aliases expanded."""

Location = tuple[str | int, ...]

_NULLS = {"", "~", "null", "Null", "NULL"}
_PLAIN_TAGS = {
    f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "map", "seq")
}
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def parse_yaml(path: Path) -> tuple[Any, dict[Location, int]]:
    text = read_text(path, MAX_YAML_BYTES).replace("\u00a0", " ")
    builder = _TreeBuilder(path, yaml.parse(text, _LOADER))
    try:
        return builder.document(), builder.lines
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        source = "".join(text.split("\n")[line : line + 1])
        raise InputError(
            f"{path}, line {line + 1}: not valid YAML: {error.problem}. {_syntax_remedy(source)}"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{path}: not valid YAML: {str(error).splitlines()[0]}.") from None


def _syntax_remedy(line: str) -> str:
    if "\t" in line:
        return "Indent with spaces, not tabs."
    if "\\" in line:
        return "Put a Windows path in single quotes, or use forward slashes."
    return "Check the indentation, brackets and quotes here and on the line before."


class _TreeBuilder:
    def __init__(self, path: Path, events: Iterator[Any]) -> None:
        self.lines: dict[Location, int] = {}
        self._path = path
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        tree = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, ())
                if tree is not None and value is not None:
                    raise self._error(event, "a second document starts here. Remove the '---'.")
                tree = tree if value is None else value
        return tree

    def _value(self, event: Any, location: Location) -> Any:
        self.lines.setdefault(location, event.start_mark.line + 1)
        if len(location) > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels.")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(event, f"*{event.anchor} has no finished &{event.anchor} above.")
            value, size = self._anchors[event.anchor]
            self._count(event, size)
            return value
        if event.tag and event.tag not in _PLAIN_TAGS:
            raise self._error(event, f"the tag {event.tag} is not supported. Give a plain value.")
        before = self._values
        self._count(event, 1)
        if isinstance(event, yaml.ScalarEvent):
            value = None if event.implicit[0] and event.value in _NULLS else event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = [self._value(item, (*location, i)) for i, item in enumerate(self._children())]
        else:
            value = self._mapping(location)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _children(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, location: Location) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        for event in self._children():
            if not isinstance(getattr(event, "value", None), str):
                raise self._error(event, "a key must be a plain word.")
            key = event.value.strip()
            if key in mapping:
                first = self.lines[*location, key]
                raise self._error(event, f"{key} is already given on line {first}. Keep one.")
            self.lines[*location, key] = event.start_mark.line + 1
            mapping[key] = self._value(next(self._events), (*location, key))
        merged = mapping.pop("<<", [])
        for defaults in merged if isinstance(merged, list) else [merged]:
            if not isinstance(defaults, dict):
                raise InputError(
                    f"{self._path}, line {self.lines[*location, '<<']}: << needs a mapping."
                )
            mapping = defaults | mapping
        return mapping

    def _count(self, event: Any, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise self._error(event, f"over the limit of {MAX_VALUES:,} values, aliases expanded.")

    def _error(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self._path}, line {event.start_mark.line + 1}: {cause}")
