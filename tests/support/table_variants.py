"""A clean CSV text, saved again in the ways that people and spreadsheets save tables."""

import io
import random
import re

import openpyxl


def _cells(text):
    return [line.split(",") for line in text.splitlines()]


def _joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def _decimal_commas(text, quote=""):
    number = re.compile(r"(-?\d+)\.(\d+)")
    return [[number.sub(rf"{quote}\1,\2{quote}", cell) for cell in row] for row in _cells(text)]


def _shuffled(text):
    header, *rows = _cells(text)
    random.Random(1).shuffle(rows)
    return _joined([header, *rows])


def _workbook(text):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the export"])
    sheet = book.create_sheet("Data")
    sheet.append(["Export"])
    for row in _cells(text):
        sheet.append(
            [None, *(float(c) if re.fullmatch(r"-?[\d.]+", c) else c or None for c in row)]
        )
    book.save(content := io.BytesIO())
    return content.getvalue()


VARIANTS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows code page": lambda text: f"Straße, 20 °C\n{text}".encode("cp1252"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "semicolons": lambda text: "sep=;\n" + _joined(_cells(text), ";"),
    "tabs": lambda text: _joined(_cells(text), "\t"),
    "decimal commas": lambda text: _joined(_decimal_commas(text), ";"),
    "quoted decimal commas": lambda text: _joined(_decimal_commas(text, '"')),
    "all quoted": lambda text: _joined([[f'"{cell}"' for cell in row] for row in _cells(text)]),
    "capitals in the header": lambda text: text.replace(first := text.split()[0], first.upper()),
    "spaces": lambda text: _joined(_cells(text), " \u00a0, "),
    "title and empty rows": lambda text: "Export, May\n,,\n\n" + text.replace("\n", "\n\n,,,\n"),
    "trailing delimiters": lambda text: text.replace("\n", ",,\n"),
    "comments": lambda text: text.replace("\n", "\n# checked, twice\n", 2),
    "typographic minus": lambda text: re.sub(r",-(?=\d)", ",−", text),
    "shuffled rows": _shuffled,
    "shuffled columns": lambda text: _joined([row[::-1] for row in _cells(text)]),
    "a further column": lambda text: text.replace("\n", ",remark\n"),
    "workbook": _workbook,
}


def save_variant(path, text, variant):
    content = VARIANTS[variant](text)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path
