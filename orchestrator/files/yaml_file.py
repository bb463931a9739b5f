"""Read a YAML file into any pydantic model, with every error at its line and key."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from orchestrator.errors import InputError
from orchestrator.files.problems import Problems, did_you_mean
from orchestrator.files.yaml_tree import Location, parse_yaml

Model = TypeVar("Model", bound=BaseModel)

_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+([eE][+-]?\d+)?")
_WANTS_COLLECTION = {"tuple_type", "list_type", "dict_type", "model_type"}


def read_yaml(path: Path, model: type[Model]) -> Model:
    return YamlFile(path).validate(model)


class YamlFile:
    """A parsed file. After `validate`, the keys of `tree` are spelled as the model's."""

    def __init__(self, path: Path) -> None:
        self.path = path
        tree, self._lines = parse_yaml(path)
        if not isinstance(tree, dict):
            found = "is empty" if tree is None else "has no keys"
            raise InputError(f"{path}: {found}. Expected YAML lines such as 'key: value'.")
        self.tree: dict[str, Any] = tree

    def validate(self, model: type[Model]) -> Model:
        while True:
            try:
                return model.model_validate(self.tree)
            except ValidationError as failure:
                errors = failure.errors(include_url=False)
            if not sum(self._forgive(error, model) for error in errors):
                break
        by_place: dict[Location, list[ErrorDetails]] = {}
        for error in errors:
            by_place.setdefault(self._locate(error), []).append(error)
        problems = Problems(
            f"{self.place(location)}: {explain(_merged(alike), model, location)}"
            for location, alike in by_place.items()
        )
        raise problems.as_error()

    def place(self, location: Location) -> str:
        """Such as "north.yaml, line 12, inverters[3].kva", counting items from 1."""
        known = location
        while known and known not in self._lines:
            known = known[:-1]
        line = f", line {self._lines[known]}" if known else ""
        key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in location)
        return f"{self.path}{line}" + (f", {key.removeprefix('.')}" if key else "")

    def _locate(self, error: ErrorDetails) -> Location:
        """The error's place in the tree, less the labels that pydantic adds for unions."""
        location: list[str | int] = []
        node: Any = self.tree
        for part in error["loc"]:
            in_list = isinstance(node, list) and isinstance(part, int)
            if in_list or (isinstance(node, dict) and part in node):
                location.append(part)
                node = node[part]
        return (*location, error["loc"][-1]) if error["type"] == "missing" else tuple(location)

    def _forgive(self, error: ErrorDetails, model: type[BaseModel]) -> bool:
        """Mend what has only one meaning: letter case, and a section left empty."""
        location = self._locate(error)
        if not location:
            return False
        parent: Any = self.tree
        for part in location[:-1]:
            parent = parent[part]
        key, value = location[-1], error["input"]
        if not isinstance(parent, dict) or key not in parent:
            return False
        if error["type"] == "extra_forbidden":
            folded = re.sub(r"[ -]", "_", str(key).lower())
            if folded in parent or folded not in _keys_at(model, location[:-1]):
                return False
            parent[folded] = parent.pop(key)
            self._rename(location, (*location[:-1], folded))
        elif error["type"] == "literal_error" and isinstance(value, str):
            if parent[key] != value or value == value.lower():
                return False
            parent[key] = value.lower()
        elif error["type"] in _WANTS_COLLECTION and value is None:
            del parent[key]
        else:
            return False
        return True

    def _rename(self, old: Location, new: Location) -> None:
        pending = [(old, new)]
        while pending:
            old, new = pending.pop()
            if old in self._lines:
                self._lines[new] = self._lines[old]
                node: Any = self.tree
                for part in new:
                    node = node[part]
                if isinstance(node, dict | list):
                    children = node if isinstance(node, dict) else range(len(node))
                    pending += [((*old, child), (*new, child)) for child in children]


def _merged(errors: list[ErrorDetails]) -> ErrorDetails:
    """A union gives one error for each of its alternatives."""
    first, *others = (error["msg"].split(", unable")[0] for error in errors)
    merged = errors[0].copy()
    merged["msg"] = " or ".join([first, *(msg.removeprefix("Input should be ") for msg in others)])
    return merged


def explain(error: ErrorDetails, model: type[BaseModel], location: Location) -> str:
    """The cause and remedy of one of pydantic's errors, in the user's terms."""
    kind, value = error["type"], error["input"]
    if kind == "missing":
        return "missing. Add this key."
    if kind == "extra_forbidden":
        return _explain_unknown_key(model, location)
    if kind in _WANTS_COLLECTION:
        shape = "a list, each item after '- '" if kind[0] in "tl" else "keys with values"
        return f"should be {shape}."
    if value is None:
        return "has no value. Give one, or delete the key."
    if kind == "float_parsing" and _DECIMAL_COMMA.fullmatch(str(value)):
        return f"{value!r} has a comma. Write a decimal point, and no thousands separator."
    if kind == "string_pattern_mismatch":
        pattern = error["ctx"]["pattern"]
        remedy = "Use English letters, digits, '-', '_' or '.'" if "_.-]" in pattern else "Write it"
        return f"{value!r:.80} is not allowed. {remedy}, to match {pattern}"
    cause = error["msg"].removeprefix("Value error, ").removeprefix("Input ").split(", unable")[0]
    given = (
        "" if isinstance(value, dict | list) or kind == "value_error" else f", not {value!r:.60}"
    )
    return f"{cause.rstrip('.')}{given}."


def _explain_unknown_key(model: type[BaseModel], location: Location) -> str:
    key, known = str(location[-1]), _keys_at(model, location[:-1])
    # The last of them, since a list of devices may repeat the keys of a later section.
    if homes := [name for name in known if key in _keys_at(model, (*location[:-1], name))]:
        return f"belongs under {homes[-1]}. Indent it there."
    if key[:1].isdigit():
        return "unknown key. Is it the rest of a number with a comma? Write a decimal point."
    if ":" in key:
        return "unknown key. Put a space after the colon."
    return "unknown key." + (did_you_mean(key, known) or f" Known here: {', '.join(known)}.")


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    models = [model]
    for part in location:
        fields = [
            m.model_fields[part] for m in models if isinstance(part, str) and part in m.model_fields
        ]
        if fields:  # any other part is an index or a mapping's key
            models = [inner for field in fields for inner in _models_in(field.annotation)]
    return list(dict.fromkeys(key for inner in models for key in inner.model_fields))


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if get_origin(annotation):
        for argument in get_args(annotation):
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
