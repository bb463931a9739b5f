"""`gridprobe replay`: estimate a stored cycle again."""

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
def replay(
    cycle: CycleName = "latest",
    feeder: FeederName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Estimate a cycle again from its stored inputs, and compare. The store is not changed.

    Exits with 1 if the result differs from the stored one.

    Example: gridprobe replay 0d634d
    """
    from rich.console import Console

    from orchestrator.cli.records import find_cycle, open_store
    from orchestrator.cli.views.progress import working
    from orchestrator.cli.views.replay import replay_view
    from orchestrator.exports.tables import Stamp
    from orchestrator.service.replay import replay

    with open_store(data_dir, database) as connection:
        stored = find_cycle(connection, cycle, feeder, estimated=True)
    with working("Estimating"):
        result = replay(stored)
    now = datetime.now(UTC)
    if as_json:
        fields = Stamp.of(stored.report, now).model_dump(mode="json")
        fields |= result.model_dump(mode="json", exclude={"estimate"})
        loads = result.estimate.loads if result.estimate.good else ()
        typer.echo(json.dumps(fields | {"loads": [load.model_dump() for load in loads]}))
    else:
        Console().print(replay_view(stored.report, result, now))
    raise typer.Exit(0 if result.reproduced else 1)
