"""`gridprobe history`: past cycles, or one load over them."""

from datetime import UTC, datetime
from typing import Annotated, Literal

import typer

from orchestrator.cli.arguments import choose_feeder, instant
from orchestrator.cli.options import JsonFlag
from orchestrator.cli.store_options import (
    DEFAULT_DATA_DIR,
    DatabaseUrl,
    DataDir,
    FeederName,
    Since,
    Until,
)
from orchestrator.errors import InputError

app = typer.Typer()

Status = Literal["running", "complete", "degraded", "skipped", "aborted", "failed"]


@app.command()
def history(
    feeder: FeederName = None,
    bus: Annotated[
        str | None, typer.Option("--bus", metavar="BUS", help="This load, in place of the total.")
    ] = None,
    status: Annotated[Status | None, typer.Option(help="Only cycles that ended so.")] = None,
    since: Since = None,
    until: Until = None,
    limit: Annotated[int, typer.Option(min=1, max=10**7, metavar="N", help="The newest N.")] = 20,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """List cycles, newest first.

    Example: gridprobe history --feeder north-12 --bus 844 --since 2026-12-20
    """
    from rich.console import Console

    from orchestrator.campaign.bus_names import BusFinder
    from orchestrator.cli.records import open_store
    from orchestrator.cli.views.history import history_table
    from orchestrator.service.store import queries
    from orchestrator.service.store.cycles import read_campaign

    now, span = datetime.now(UTC), (instant("--since", since), instant("--until", until))
    rows: list[queries.CycleSummary] | list[queries.HistoryPoint]
    with open_store(data_dir, database) as connection:
        if feeder is not None or bus is not None:
            feeder = choose_feeder(queries.feeder_names(connection), feeder)
        wanted = queries.Selection(feeder, status, *span, limit)
        if feeder is None or bus is None:
            rows = queries.list_cycles(connection, wanted, now).items
        else:
            setup = queries.setup_of_feeder(connection, feeder) or ""
            buses = BusFinder(read_campaign(connection, setup).grid)
            if (found := buses.find(bus)) is None:
                raise InputError(f"--bus: {buses.why_not(bus)}")
            rows = queries.load_history(connection, wanted, found, now).items
    if as_json:
        for row in rows:
            typer.echo(row.model_dump_json())
    else:
        Console().print(history_table(rows) if rows else "No cycles match.")
