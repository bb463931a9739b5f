"""Past cycles, a row each."""

from collections.abc import Sequence

from rich import box
from rich.table import Column, Table
from rich.text import Text

from orchestrator.cli.views.cycle import STYLES
from orchestrator.cli.views.loads import plus_minus
from orchestrator.service.store.queries import CycleSummary, HistoryPoint


def history_table(rows: Sequence[CycleSummary | HistoryPoint]) -> Table:
    several = len({row.feeder for row in rows if isinstance(row, CycleSummary)}) > 1
    table = table_of(*["Feeder"] * several, "Dispatch (UTC)", "Cycle", "Status", "kW", "")
    for row in rows:
        cycle = row if isinstance(row, CycleSummary) else None
        load = row.total if isinstance(row, CycleSummary) else row.load
        remarks = [validity(row)] if load else []
        remarks += [plain(cycle.reason, "dim")] if cycle and cycle.reason else []
        table.add_row(
            *([cycle.feeder] if cycle and several else []),
            f"{row.dispatch_at:%Y-%m-%d %H:%M:%S}",
            row.cycle_id.rpartition("-")[2],
            Text(row.status, STYLES.get(row.status, "red")),
            plus_minus(load.p_kw, load.p_sigma_kw) if load else "",
            Text("\n").join(remarks),
        )
    return table


def table_of(*titles: str) -> Table:
    """Only the last column wraps."""
    columns = [Column(title, no_wrap=True) for title in titles[:-1]]
    return Table(*columns, titles[-1], box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)


def validity(cycle: CycleSummary | HistoryPoint) -> Text:
    age = f"{duration(cycle.age_s or 0)} old"
    return Text(f"{age}, valid") if cycle.valid else Text(f"{age}, expired", "dim")


def duration(seconds: float) -> str:
    for unit, size_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size_s:
            return f"{seconds / size_s:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def plain(words: str, style: str = "") -> Text:
    """Others' words, with no markup and no terminal codes."""
    return Text("".join(c if c.isprintable() else " " for c in words), style)
