"""The entry point: gathers the commands, and turns named failures into exit codes."""

import os
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from orchestrator.cores import idle_cores, user_sets_threads
from orchestrator.errors import GridprobeError, InputError

PANELS = {
    "Start": ["demo", "init", "simulate_history", "schema"],
    "Study a feeder": ["check", "advise", "plan", "meters", "estimate", "backtest"],
    "Dispatch": ["dispatch"],
    "Run": ["run", "doctor", "agent", "broker_config", "copy_history"],
    "Operate": ["status", "history", "show", "control", "export", "replay"],
    "Test devices and agents": ["simulate", "conformance", "asyncapi"],
}

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False)

for panel, modules in PANELS.items():
    for module in modules:
        for command in import_module(f"orchestrator.cli.commands.{module}").app.registered_commands:
            command.rich_help_panel = panel
            app.registered_commands.append(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"gridprobe {version('gridprobe')}")
        raise typer.Exit


@app.callback()
def gridprobe(
    context: typer.Context,
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn a feeder's unmetered loads by probing it with smart inverters.

    Start with: gridprobe demo
    """
    # Before NumPy loads. The service's workers choose for each job instead.
    if context.invoked_subcommand not in ("run", "demo") and not user_sets_threads():
        os.environ["OPENBLAS_NUM_THREADS"] = str(idle_cores())


def main() -> None:
    try:
        app(prog_name="gridprobe")
    except GridprobeError as error:
        typer.echo(str(error), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
