"""Cut a CSV file or a workbook into cells, in each of the ways that it might be meant."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.errors import InputError, needs_extra
from orchestrator.files.text import MAX_FILE_BYTES, MIB, decode, is_unicode, read_bytes

MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_384
"""As in Excel."""
MAX_LINE_CHARACTERS = MIB
MAX_WORKSHEET_CELLS = 20_000_000
DELIMITERS = ",;\t|"

ZIP_MARK = b"PK\x03\x04"
OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0"

_WRAPPING = re.compile("[\\s\0\u200b'=]")
"""A row without these has no cell that `unwrap` would change."""


@dataclass(frozen=True)
class Sheet:
    """One worksheet, or a text file as cut at one delimiter."""

    rows: Iterator[tuple[int, list[str]]]
    """The number and trimmed cells of each row that holds something."""
    name: str = ""
    """Of a worksheet."""
    delimiter: str = ""
    code_page_assumed: bool = False


def candidate_sheets(path: Path) -> list[Sheet]:
    """Each visible sheet of a workbook, or a text file cut at each usual delimiter."""
    content = read_bytes(path)
    if content.startswith(OLD_EXCEL_MARK):
        raise InputError(f"{path}: an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if content.startswith(ZIP_MARK):
        return _workbook_sheets(content, path)
    text = decode(content, path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows.")
    assumed = not is_unicode(content)
    return [
        Sheet(text_rows(text, delimiter, path), delimiter=delimiter, code_page_assumed=assumed)
        for delimiter in DELIMITERS
    ]


def text_rows(
    text: str, delimiter: str, path: Path, first_line: int = 1
) -> Iterator[tuple[int, list[str]]]:
    """The number and trimmed cells of each row that holds something."""
    lines = _bounded_lines(text, path, first_line)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = first_line
    try:
        for cells in reader:
            if len(cells) > MAX_COLUMNS:
                raise too_wide(path, number)
            is_plain = not _WRAPPING.search("".join(cells))
            trimmed = cells if is_plain else [unwrap(cell) for cell in cells]
            if any(trimmed):
                yield number, trimmed
            number = reader.line_num + first_line
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Is a quotation mark open?") from None


def too_wide(path: Path, line: int) -> InputError:
    return InputError(
        f"{path}, row {line}: wider than the limit of {MAX_COLUMNS:,} columns or "
        f"{MAX_LINE_CHARACTERS:,} characters. Are the line ends missing?"
    )


def _bounded_lines(text: str, path: Path, first_line: int) -> Iterator[str]:
    """Refuses a long line before it is cut into cells, which is what takes the time."""
    for number, line in enumerate(io.StringIO(text), start=first_line):
        if len(line) > MAX_LINE_CHARACTERS:
            raise too_wide(path, number)
        yield line


def unwrap(cell: str) -> str:
    """Trim, and undo the ="0632" and '-1 that keep a spreadsheet from interpreting text."""
    cell = cell.replace("\u200b", "").replace("\0", "").strip()
    if cell.startswith(("'=", "'+", "'-", "'@")):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _workbook_sheets(content: bytes, path: Path) -> list[Sheet]:
    with needs_extra("xlsx", f"Reading {path}"):
        import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise InputError(
                    f"{path}: unpacks to over the limit of {MAX_FILE_BYTES // MIB} MiB."
                )
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            return [
                Sheet(iter(_worksheet_rows(sheet, formulas[sheet.title], path)), name=sheet.title)
                for sheet in values.worksheets
                if sheet.sheet_state == "visible"
            ]
    except InputError:
        raise
    except Exception as error:  # openpyxl lets its ZIP and XML parsers' many errors through
        raise InputError(f"{path}: not a readable .xlsx workbook ({error}).") from None


def _worksheet_rows(values: Any, formulas: Any, path: Path) -> list[tuple[int, list[str]]]:
    values.reset_dimensions()  # some programs state the size wrongly
    formulas.reset_dimensions()
    rows: list[tuple[int, list[str]]] = []
    width = 0
    for number, pair in enumerate(zip(values.rows, formulas.rows, strict=True), start=1):
        if number > MAX_ROWS:
            raise InputError(f"{path}: more than the limit of {MAX_ROWS:,} rows.")
        width = max(width, len(pair[0]))
        if width > MAX_COLUMNS:
            raise too_wide(path, number)
        if width * (len(rows) + 1) > MAX_WORKSHEET_CELLS:
            raise InputError(
                f"{path}: sheet {values.title!r} spans more than the limit of "
                f"{MAX_WORKSHEET_CELLS:,} cells. Save it as CSV."
            )
        cells = [_cell_text(*both) for both in zip(*pair, strict=True)]
        if any(cells):
            rows.append((number, cells))
    return [(number, cells + [""] * (width - len(cells))) for number, cells in rows]


def _cell_text(cell: Any, formula: Any) -> str:
    value = cell.value
    if value is None:
        # A formula that was never calculated must not pass for an empty cell.
        return str(formula.value) if formula.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." else text  # 1.234 alone could be a thousand
    return unwrap(str(value))
