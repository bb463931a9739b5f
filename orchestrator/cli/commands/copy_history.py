"""`gridprobe copy-history`: from SQLite to PostgreSQL."""

from typing import Annotated

import typer

from orchestrator.cli.store_options import DEFAULT_DATA_DIR, DataDir
from orchestrator.errors import InputError

app = typer.Typer()


@app.command("copy-history")
def copy_history(
    database: Annotated[
        str,
        typer.Option(metavar="URL", envvar="GRIDPROBE_DATABASE", help="The PostgreSQL to copy to."),
    ],
    data_dir: DataDir = DEFAULT_DATA_DIR,
) -> None:
    """Move to PostgreSQL with the history in a data folder. The SQLite file is left as it is.

    Example: gridprobe copy-history --data-dir gridprobe-data --database postgresql://me@db/probes
    """
    from orchestrator.cli.views.progress import working
    from orchestrator.service.store import transfer
    from orchestrator.service.store.database import Database, database_url

    url = database_url(data_dir, database)
    if url.get_backend_name() != "postgresql":
        raise InputError("--database: give the one to copy to, as postgresql://USER@HOST/NAME.")
    with (
        Database.open(database_url(data_dir), create=False) as source,
        Database.open(url) as target,
        working("Copying"),
    ):
        copied = transfer.copy_history(source, target)
    for feeder, cycles in copied.items():
        typer.echo(f"{feeder}: {cycles} cycles")
    typer.echo(f"Copied from {source} to {target}. Start the service with this --database.")
