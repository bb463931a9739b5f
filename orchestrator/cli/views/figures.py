"""Tables of figures and how they are written."""

from rich import box
from rich.table import Column, Table

MOST_ROWS = 40


def figures_table(first: str, *figures: str) -> Table:
    columns = [Column(title, justify="right") for title in figures]
    return Table(first, *columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)


def figure(value: float) -> str:
    """Three significant digits, with no exponent for large values."""
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
