"""How a cycle ended, with its loads."""

from datetime import datetime

from rich.console import Group
from rich.text import Text

from orchestrator.cli.views.loads import loads_table
from orchestrator.service.report import CycleReport

STYLES = {"complete": "green", "degraded": "yellow", "skipped": "yellow", "running": "cyan"}


def cycle_headline(report: CycleReport, now: datetime) -> Text:
    """Its status and the reason, and the age and validity of its estimate."""
    text = Text.assemble(
        (report.feeder, "bold"),
        f"  dispatch {report.dispatch_at:%Y-%m-%d %H:%M:%S} UTC  ",
        (report.status, f"bold {STYLES.get(report.status, 'red')}"),
    )
    for remark in filter(None, (report.reason, *report.notes)):
        text.append("\n" + "".join(c if c.isprintable() else " " for c in remark))
    if report.has_estimate:
        validity = "valid until" if report.is_valid(now) else "expired at"
        age = f"Measured {report.age_s(now):.0f} s ago"
        text.append(f"\n{age}; {validity} {report.valid_until:%H:%M:%S} UTC.", "dim")
    return text


def cycle_view(report: CycleReport, now: datetime) -> Group:
    good = report.estimate if report.has_estimate else None
    return Group(cycle_headline(report, now), *([loads_table(good)] if good else []))
