"""`gridprobe run`: the service."""

import json
from concurrent.futures import Executor
from contextlib import nullcontext
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.broker_options import AllowPlain, BrokerUrl, Credentials, LogLevelOption
from orchestrator.cli.options import JsonFlag
from orchestrator.cli.store_options import (
    DEFAULT_DATA_DIR,
    CampaignPaths,
    DatabaseUrl,
    DataDir,
    HttpAddress,
)

if TYPE_CHECKING:
    from orchestrator.service.reporting.events import Event

app = typer.Typer()


@app.command()
def run(
    campaigns: CampaignPaths,
    broker: BrokerUrl = "mqtt://127.0.0.1:1883",
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    workers: Annotated[
        str | None,
        typer.Option(
            metavar="URL",
            envvar="GRIDPROBE_WORKERS",
            show_default="local processes",
            help="A Dask scheduler to plan and estimate on, as tcp://HOST:8786.",
        ),
    ] = None,
    http: HttpAddress = None,
    now: Annotated[
        bool, typer.Option("--now", help="Start the first cycle once the agents are online.")
    ] = False,
    cycles: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N cycles of each feeder.")
    ] = None,
    as_json: JsonFlag = False,
    credentials: Credentials = None,
    allow_plain: AllowPlain = False,
    log_level: LogLevelOption = "info",
) -> None:
    """Probe before each dispatch, and report the loads.

    Changed campaigns are picked up between cycles. Services that are given one PostgreSQL
    --database share the feeders, and take over from each other.

    With --cycles, the exit status is 1 if a cycle gave no estimate.

    Example: gridprobe run north-12.yaml --broker mqtt://127.0.0.1:1883 --now
    """
    from orchestrator.cli.views.progress import working
    from orchestrator.logs import configure_logging
    from orchestrator.protocol.broker import Broker
    from orchestrator.service.fleet.campaign_files import CampaignFiles
    from orchestrator.service.fleet.dask_workers import DaskWorkers
    from orchestrator.service.run import open_service
    from orchestrator.signals import run_until_signalled
    from orchestrator.web.contact import Address
    from orchestrator.web.server import serving

    configure_logging(log_level)
    address = Broker.at(broker, credentials, allow_plain=allow_plain)
    listen_at = Address.parse(http)
    with working("Reading the campaigns"):
        files = CampaignFiles(campaigns)
    printer = _Printer(as_json=as_json)

    async def serve(executor: Executor | None) -> None:
        async with (
            open_service(
                files.campaigns, address, data_dir, database=database, executor=executor
            ) as service,
            serving(service, listen_at, data_dir) if listen_at else nullcontext(),
        ):
            with service.events.watching(printer.show):
                await service.run(now=now, cycles=cycles, files=files)

    with DaskWorkers(workers) if workers else nullcontext() as cluster:
        finished = run_until_signalled(serve(cluster))
    if finished and not printer.all_estimated:
        raise typer.Exit(1)


class _Printer:
    def __init__(self, *, as_json: bool) -> None:
        self._as_json = as_json
        self.all_estimated = True

    def show(self, event: "Event") -> None:
        from rich.console import Console

        from orchestrator.cli.views.cycle import cycle_view

        if event.kind != "cycle":
            return
        self.all_estimated &= event.report.has_estimate
        if self._as_json:
            print(json.dumps(event.report.public(event.at)), flush=True)
        else:
            Console().print(cycle_view(event.report, event.at))
