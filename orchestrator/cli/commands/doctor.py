"""`gridprobe doctor`: whether the broker, the store and the clocks will do."""

import asyncio
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.broker_options import AllowPlain, BrokerUrl, Credentials
from orchestrator.cli.options import JsonFlag
from orchestrator.cli.store_options import DEFAULT_DATA_DIR, CampaignPaths, DatabaseUrl, DataDir

app = typer.Typer()


@app.command()
def doctor(
    campaigns: CampaignPaths,
    broker: BrokerUrl = "mqtt://127.0.0.1:1883",
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    credentials: Credentials = None,
    dispatcher_credentials: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The dispatcher's, to try its way to the service too."),
    ] = None,
    allow_plain: AllowPlain = False,
    as_json: JsonFlag = False,
) -> None:
    """Try the broker, the store and the clocks against what these campaigns need.

    Give it what you give `run`. It moves no inverter and replaces no report, so it may run beside
    the service. Exits with 1 if it finds a problem.

    Example: gridprobe doctor north-12.yaml --broker mqtt://127.0.0.1:1883
    """
    from rich.console import Console

    from orchestrator.cli.views.doctor import findings_view
    from orchestrator.cli.views.progress import working
    from orchestrator.logs import configure_logging
    from orchestrator.protocol.broker import Broker
    from orchestrator.service.doctor.examination import examine
    from orchestrator.service.fleet.campaign_files import CampaignFiles
    from orchestrator.service.store.database import database_url

    configure_logging("error")
    address = Broker.at(broker, credentials, allow_plain=allow_plain)
    dispatcher = None
    if dispatcher_credentials:
        dispatcher = Broker.at(broker, dispatcher_credentials, allow_plain=allow_plain)
    store = database_url(data_dir, database)
    with working("Trying the store and the broker"):
        files = CampaignFiles(campaigns)
        findings = asyncio.run(examine(files.campaigns, address, store, dispatcher))
    if as_json:
        for finding in findings:
            typer.echo(finding.model_dump_json())
    else:
        Console().print(findings_view(findings))
    raise typer.Exit(int(any(finding.verdict == "problem" for finding in findings)))
