"""Where to add devices."""

from rich.console import Group
from rich.text import Text

from orchestrator.cli.views.figures import MOST_ROWS, counted, figure, figures_table
from orchestrator.files.problems import some_of
from orchestrator.probing.assessment.advice import Addition, Advice, Cover, Option


def advice_view(advice: Advice) -> Group:
    options = figures_table("Upgrade", "Expected error, kW", "Gain, kW", "Gain")
    options.add_row("(today)", figure(advice.error_kw))
    for option in advice.options:
        options.add_row(Text(_upgrade(option)), *_figures(option))
    meters = figures_table("Next meter at", "Expected error, kW", "Gain, kW", "Gain")
    for addition in advice.additions:
        meters.add_row(Text(addition.bus), *_figures(addition))
    return Group(
        Text("To earn the certificate", "bold"),
        Text(_cover(advice.certificate) + "\n"),
        Text("To cut the error most: the best upgrade of each kind, by itself", "bold"),
        options,
        Text("With several meters, each row adding to those above", "bold"),
        meters,
        Text("The error is the RMS over today's unmetered loads.", "dim"),
        *(Text(f"! {note}", "yellow") for note in advice.notes),
    )


def _upgrade(option: Option) -> str:
    if option.device:
        return f"Calibrate {option.device}"
    return f"A {option.kind} at {option.bus}" + (f", on line {option.line}" if option.line else "")


def _figures(step: Addition | Option) -> list[str]:
    share = step.gain_kw / (step.error_kw + step.gain_kw)
    return [figure(step.error_kw), figure(step.gain_kw), f"{share:z.0%}"]


def _cover(cover: Cover) -> str:
    slots = counted(cover.slots, "slot")
    if not cover.buses:
        return f"Nothing: it already holds for {slots}."
    proof = "No fewer will do."
    if cover.at_least < len(cover.buses):
        proof = f"At least {cover.at_least} are needed; a longer --time-limit may find fewer."
    where = some_of(cover.buses, MOST_ROWS)
    return f"For {slots}, add {counted(len(cover.buses), 'meter')}: {where}. {proof}"
