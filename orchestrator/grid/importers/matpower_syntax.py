"""The tables of a MATPOWER case file, with its closing unit conversions applied.

Nothing is executed. Three kinds of statement are recognised: a table, a named number, and
arithmetic on whole columns. Any other is refused, since it might have changed the data.
"""

import ast
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from orchestrator.errors import InputError
from orchestrator.files.text import read_text
from orchestrator.grid.feeder import RealArray

COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV".split(),  # noqa: SIM905
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS".split(),  # noqa: SIM905
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS".split(),  # noqa: SIM905
}
"""The leading columns of each table, which are all that a power flow needs."""

MAX_EXPRESSION_LENGTH = 300

_OTHER_COLUMNS = {"ZONE": 11, "VMAX": 12, "VMIN": 13, "PMAX": 9, "PMIN": 10}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "acos": np.arccos,
    "asin": np.arcsin,
    "atan": np.arctan,
}
_TOKEN = re.compile(r"'[^'\n]*'|\"[^\"\n]*\"|[%#].*|\.\.\..*\n|[\[\]{}();\n]|[^][{}();\n'\"%#.]+|.")
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?(^[ \t]*%\}[ \t]*$|\Z)", re.MULTILINE | re.DOTALL)
_HARMLESS = re.compile(r"define_constants|end|endfunction|return|\[[\w\s,]*\]\s*=\s*idx_\w+")
_HEADER = re.compile(r"function\s+\[?\s*(\w+)\s*\]?\s*=\s*\w+(\s*\(\s*\))?")
_SLICE = r"\.(\w+)\s*\(\s*(:|\d+)\s*,\s*(\w+|\[[\w\s,]*\])\s*\)"


class CaseFile:
    """The tables of one MATPOWER file."""

    def __init__(self, path: Path) -> None:
        self.tables: dict[str, RealArray] = {}
        self.other_fields: list[str] = []
        self._struct = "mpc"
        self._numbers: dict[str, Any] = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan}
        self._numbers |= _OTHER_COLUMNS
        for names in COLUMNS.values():
            self._numbers |= {name: number for number, name in enumerate(names, start=1)}
        for line, statement in _statements(read_text(path)):
            try:
                with np.errstate(all="ignore"):
                    self._recognise(statement)
            except (ValueError, SyntaxError, LookupError, TypeError) as error:
                cause = error if type(error) is ValueError else "not a table or a unit conversion"
                raise InputError(
                    f"{path}, line {line}: cannot apply {statement.splitlines()[0][:70]!r}: "
                    f"{cause}. Correct it, or write the case as plain tables with savecase."
                ) from None

    def _recognise(self, statement: str) -> None:
        if header := _HEADER.fullmatch(statement):
            self._struct = header[1]
            return
        if _HARMLESS.fullmatch(statement):
            return
        target, _, value = (part.strip() for part in statement.partition("="))
        if field := re.fullmatch(rf"{self._struct}\.([\w.]+)", target):
            self._set_field(field[1], value)
        elif part := re.fullmatch(self._struct + _SLICE, target):
            self.tables[part[1]][self._index(part)] = self._evaluate(value)
        elif target.isidentifier() and value:
            self._numbers[target] = self._evaluate(value)
        else:
            raise SyntaxError

    def _set_field(self, name: str, value: str) -> None:
        if name == "baseMVA":
            self.tables[name] = np.reshape(self._evaluate(value.strip("[]")), (1, 1))
        elif name in (*COLUMNS, "dcline"):
            self.tables[name] = self._table(value)
        elif name != "version":
            self.other_fields.append(name)

    def _table(self, text: str) -> RealArray:
        if not (text.startswith("[") and text.endswith("]")):
            raise ValueError("not a whole table in square brackets")
        lines = (line.replace(",", " ").split() for line in re.split(r"[;\n]", text[1:-1]))
        rows = [[self._cell(cell) for cell in cells] for cells in lines if cells]
        for number, row in enumerate(rows, start=1):
            if len(row) != len(rows[0]):
                raise ValueError(f"row {number} has {len(row)} values, and row 1 {len(rows[0])}")
        return np.array(rows, dtype=float, ndmin=2) if rows else np.empty((0, 0))

    def _cell(self, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            pass
        try:
            return float(self._evaluate(text))
        except (SyntaxError, LookupError):
            raise ValueError(f"{text[:40]!r} is not a number") from None

    def _index(self, part: re.Match[str]) -> tuple[Any, list[int]]:
        names = re.findall(r"\w+", part[3])
        columns = [int(name if name.isdigit() else self._numbers[name]) - 1 for name in names]
        if part[2] == "0" or min(columns) < 0:
            raise IndexError
        return slice(None) if part[2] == ":" else int(part[2]) - 1, columns

    def _evaluate(self, expression: str) -> Any:
        if len(expression) > MAX_EXPRESSION_LENGTH:
            raise ValueError(f"longer than the limit of {MAX_EXPRESSION_LENGTH} characters")
        names = dict(self._numbers)

        def name_of(part: re.Match[str]) -> str:
            table = self.tables[part[1]]
            names[name := f"_{len(names)}"] = (
                table[self._index(part)] if part.lastindex == 3 else table
            )
            return name

        expression = re.sub(self._struct + _SLICE, name_of, expression)
        expression = re.sub(rf"{self._struct}\.(baseMVA)", name_of, expression)
        expression = re.sub(r"\.(?=[*/^])", "", expression).replace("^", "**")
        value = _arithmetic(ast.parse(expression, mode="eval").body, names)
        return np.float64(value.item()) if value.size == 1 else value


def _arithmetic(node: ast.expr, names: dict[str, Any]) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return np.float64(number)
        case ast.Name(id=name):
            return np.asarray(names[name], dtype=float)
        case ast.UnaryOp(op=sign, operand=operand):
            return _OPERATORS[type(sign)](_arithmetic(operand, names))
        case ast.BinOp(left=left, op=operation, right=right):
            return _OPERATORS[type(operation)](_arithmetic(left, names), _arithmetic(right, names))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            return _FUNCTIONS[name](_arithmetic(argument, names))
    raise SyntaxError


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement without its comments, and the line that it starts on."""
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    pieces: list[str] = []
    line = start = 1
    depth = 0
    for token in _TOKEN.findall(text):
        if not pieces:
            start = line
        line += token.endswith("\n")
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token in (";", "\n") and depth <= 0:
            if statement := "".join(pieces).strip():
                yield start, statement
            pieces = []
        elif not token.startswith(("%", "#")):
            pieces.append(" " if token.startswith("...") else token)
    if statement := "".join(pieces).strip():
        yield start, statement
