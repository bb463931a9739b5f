"""Where to add devices."""

from rich.console import Group
from rich.text import Text

from orchestrator.cli.views.figures import MOST_ROWS, counted, figure, figures_table
from orchestrator.files.problems import some_of
from orchestrator.probing.assessment.advice import Advice, Cover


def advice_view(advice: Advice) -> Group:
    table = figures_table("Next meter at", "Expected error, kW", "Gain, kW", "Gain")
    table.add_row("(today)", figure(advice.error_kw))
    for each in advice.additions:
        share = each.gain_kw / (each.error_kw + each.gain_kw)
        table.add_row(Text(each.bus), figure(each.error_kw), figure(each.gain_kw), f"{share:.0%}")
    return Group(
        Text("To earn the certificate", "bold"),
        Text(_cover(advice.certificate) + "\n"),
        Text("To cut the error most", "bold"),
        table,
        Text("Each row adds to those above. The error is the RMS over today's loads.", "dim"),
    )


def _cover(cover: Cover) -> str:
    slots = counted(cover.slots, "slot")
    if not cover.buses:
        return f"Nothing: it already holds for {slots}."
    proof = "No fewer will do."
    if cover.at_least < len(cover.buses):
        proof = f"At least {cover.at_least} are needed; a longer --time-limit may find fewer."
    where = some_of(cover.buses, MOST_ROWS)
    return f"For {slots}, add {counted(len(cover.buses), 'meter')}: {where}. {proof}"
