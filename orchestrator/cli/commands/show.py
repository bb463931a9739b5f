"""`gridprobe show`: one cycle in full."""

import json
from datetime import UTC, datetime

import typer

from orchestrator.cli.options import JsonFlag
from orchestrator.cli.store_options import (
    DEFAULT_DATA_DIR,
    CycleName,
    DatabaseUrl,
    DataDir,
    FeederName,
)

app = typer.Typer()


@app.command()
def show(
    cycle: CycleName = "latest",
    feeder: FeederName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Show a cycle's steps, what was dropped, and its loads.

    Exits with 1 if the cycle gave no estimate.

    Example: gridprobe show latest --feeder north-12
    """
    from rich.console import Console

    from orchestrator.cli.records import find_cycle, open_store
    from orchestrator.cli.views.show import cycle_in_full

    with open_store(data_dir, database) as connection:
        report = find_cycle(connection, cycle, feeder).report
    now = datetime.now(UTC)
    if as_json:
        typer.echo(json.dumps(report.public(now)))
    else:
        Console().print(cycle_in_full(report, now))
    raise typer.Exit(0 if report.has_estimate else 1)
