"""The entry point: gathers the commands, and turns named failures into exit codes."""

import pkgutil
import sys
from importlib import import_module
from importlib.metadata import version
from typing import Annotated

import typer

from orchestrator.cli import commands
from orchestrator.errors import GridprobeError, InputError

app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False)

for module in pkgutil.iter_modules(commands.__path__):
    app.add_typer(import_module(f"{commands.__name__}.{module.name}").app)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"gridprobe {version('gridprobe')}")
        raise typer.Exit


@app.callback()
def gridprobe(
    _version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn a feeder's unmetered loads by probing it with smart inverters.

    Start with: gridprobe demo
    """


def main() -> None:
    try:
        app(prog_name="gridprobe")
    except GridprobeError as error:
        typer.echo(str(error), err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
