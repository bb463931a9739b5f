"""Find a table in a CSV file or workbook, and give its rows by column name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from orchestrator.errors import InputError
from orchestrator.files.columns import Column, match_headings, squeeze
from orchestrator.files.numbers import NumberStyle
from orchestrator.files.problems import Problems, did_you_mean, some_of
from orchestrator.files.sheets import Sheet, candidate_sheets
from orchestrator.files.text import looks_western

MAX_TITLE_ROWS = 100
NO_VALUE = {"", "-", "--", "—", "–", "na", "n/a", "#n/a", "nan", "null", "none", "\\n"}

_COLUMNS_SEARCHED = 1_000


@dataclass(frozen=True, slots=True)
class Row:
    """One row of a table, whose cells are read by column name."""

    place: str
    """The file and row, for messages."""
    line: int
    cells: Mapping[str, str]
    factors: Mapping[str, float]
    style: NumberStyle
    code_page_assumed: bool

    def text(self, column: str) -> str:
        """The cell of a column that must be filled."""
        cell = self._filled(column)
        if self.code_page_assumed and not looks_western(cell):
            raise self.error(
                f"{column} {cell!r} is in an unknown code page. Save the file as UTF-8."
            )
        return cell

    def is_blank(self, column: str) -> bool:
        return self.cells.get(column, "").casefold() in NO_VALUE

    def number(self, column: str) -> float:
        """The value in the column's own unit."""
        try:
            return self.style.parse(self._filled(column)) * self.factors.get(column, 1.0)
        except ValueError as error:
            raise self.error(f"{column}: {error}") from None

    def optional_number(self, column: str) -> float | None:
        return None if self.is_blank(column) else self.number(column)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {cause}")

    def _filled(self, column: str) -> str:
        if not (cell := self.cells.get(column)):
            raise self.error(f"{column} is empty. Fill it in, or delete the row.")
        return cell


@dataclass(frozen=True)
class Table:
    """The rows below a header."""

    rows: list[Row]
    units: Mapping[str, str]
    """For each column present, the unit that its heading names; empty for the column's own."""


@dataclass(frozen=True)
class _Header:
    sheet: Sheet
    line: int
    headings: list[str]
    positions: dict[str, list[int]]


def read_table(path: Path, columns: Sequence[Column], *, short_rows: bool = False) -> Table:
    """With `short_rows`, a row may leave out the delimiters of its empty last cells."""
    header = _find_header(path, columns)
    _check_header(header, columns, f"{path}, row {header.line}")
    position = {name: found[0] for name, found in header.positions.items()}
    present = [column for column in columns if column.name in position]
    units = {c.name: c.unit_in(header.headings[position[c.name]]) or "" for c in present}
    headings = header.headings
    body = [(line, cells) for line, cells in header.sheet.rows if not is_aside(cells, headings)]
    if body and (below := _units_row(body[0][1], present, position)):
        units |= below
        del body[0]
    if not body:
        raise InputError(f"{path}: no rows below the header in row {header.line}.")

    factors = {c.name: c.units.get(units[c.name], 1.0) for c in present}
    numeric = [position[c.name] for c in present if c.units]
    style = NumberStyle.of(
        (cells[i] for _, cells in body for i in numeric if i < len(cells)),
        header.sheet.delimiter,
    )
    rows, problems = [], Problems()
    for line, cells in body:
        place = f"{path}, row {line}"
        if misfit := _misfit(cells, header, short_rows):
            problems.append(f"{place}: {misfit}")
        named = {name: cells[i] for name, i in position.items() if i < len(cells)}
        rows.append(Row(place, line, named, factors, style, header.sheet.code_page_assumed))
    problems.raise_any()
    return Table(rows, units)


def _find_header(path: Path, columns: Sequence[Column]) -> _Header:
    """The row near the top that names the most columns."""
    required = {column.name for column in columns if column.required}
    complete: list[_Header] = []
    best: _Header | None = None
    for sheet in candidate_sheets(path):
        for line, cells in islice(sheet.rows, MAX_TITLE_ROWS):
            header = _Header(sheet, line, cells, match_headings(cells[:_COLUMNS_SEARCHED], columns))
            if required <= header.positions.keys():
                if not sheet.name:
                    return header
                complete.append(header)
                break
            if len(header.positions) > (len(best.positions) if best else 0):
                best = header
    if len(complete) > 1:
        names = " and ".join(repr(header.sheet.name) for header in complete)
        raise InputError(
            f"{path}: sheets {names} each hold such a table. Keep one, or hide the rest."
        )
    if found := (complete[0] if complete else best):
        return found
    wanted = ", ".join(column.name for column in columns if column.required)
    raise InputError(f"{path}: no header row. Expected one that names at least {wanted}.")


def _check_header(header: _Header, columns: Sequence[Column], place: str) -> None:
    problems = Problems()
    taken = {i for found in header.positions.values() for i in found}
    spare = [text for i, text in enumerate(header.headings) if i not in taken]
    for column in columns:
        found = [header.headings[i] for i in header.positions.get(column.name, [])]
        if len(found) > 1:
            problems.append(
                f"{place}: {found[0]!r} and {found[1]!r} both give {column.name}. Keep one."
            )
        elif found:
            continue
        elif similar := [text for text in spare if column.resembles(text)]:
            known = ", ".join(column.units)
            problems.append(
                f"{place}: the unit of {similar[0]!r} is not known. Use one of: {known}."
            )
        elif column.required:
            given = some_of([text for text in header.headings if text], 12)
            problems.append(f"{place}: no column {column.name}. Add it; the header has {given}.")
        elif typos := [text for text in spare if did_you_mean(text, [column.name], 0.8)]:
            problems.append(f"{place}: unknown column {typos[0]!r}. Did you mean {column.name!r}?")
    problems.raise_any()


def is_aside(cells: list[str], headings: list[str]) -> bool:
    """A comment, a ruler, or the header again where files were joined."""
    is_comment = cells[0].startswith(("# ", "//")) or (cells[0][:1] == "#" and not any(cells[1:]))
    return is_comment or cells == headings or not "".join(cells).strip("-=:+ ")


def _units_row(
    cells: list[str], columns: Sequence[Column], position: Mapping[str, int]
) -> dict[str, str]:
    """The units, if this row holds nothing else."""
    named = {
        c.name: squeeze(cells[position[c.name]]) for c in columns if position[c.name] < len(cells)
    }
    units = {c.name: named[c.name] for c in columns if named.get(c.name) in c.units}
    return units if len(units) == sum(map(bool, named.values())) else {}


def _misfit(cells: list[str], header: _Header, short_rows: bool) -> str:
    width = max(i for i, heading in enumerate(header.headings) if heading) + 1
    if any(
        "\n" in cells[i] for found in header.positions.values() for i in found if i < len(cells)
    ):
        return "a cell runs over several lines. Is a quotation mark open?"
    if any(cells[width:]) and not header.sheet.name:
        return (
            f"{len(cells)} cells under {width} headings. "
            "With decimal commas, separate the cells by semicolons; else head the last column."
        )
    if len(cells) < width and not short_rows:
        return f"only {len(cells)} cells under {width} headings. Is the row cut short?"
    return ""
