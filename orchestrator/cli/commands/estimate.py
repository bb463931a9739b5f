"""`gridprobe estimate`: loads from a readings file."""

import json
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from orchestrator.cli.options import CampaignPath, JsonFlag
from orchestrator.cli.planning_options import StatePath, read_state

app = typer.Typer()


@app.command()
def estimate(
    campaign_path: CampaignPath,
    readings_path: Annotated[
        Path, typer.Argument(metavar="READINGS", help="One cycle's readings, as CSV or xlsx.")
    ],
    state_path: StatePath = None,
    with_zip: Annotated[bool, typer.Option("--zip", help="Also fit ZIP load models.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Estimate the unmetered loads, with error bars, from a readings file.

    Exits with 1 if the readings give no estimate that can be trusted.

    Example: gridprobe estimate north-12.yaml readings.csv --json
    """
    import orchestrator
    from orchestrator.cli.views.loads import loads_table, zip_table
    from orchestrator.cli.views.progress import working
    from orchestrator.probing.estimation.zip_loads import zip_loads

    with working("Estimating"):
        campaign = orchestrator.load_campaign(campaign_path)
        readings = orchestrator.read_readings(readings_path)
        state = read_state(state_path)
        result = orchestrator.estimate(campaign, readings, state=state)
        zips = zip_loads(campaign, readings, state=state) if with_zip else None
    if as_json:
        extra = {"zip": zips.model_dump(mode="json")} if zips else {}
        typer.echo(json.dumps(result.model_dump(mode="json") | extra))
        if not result.good:
            typer.echo(result.reason, err=True)
    else:
        Console().print(loads_table(result), *([zip_table(zips)] if zips else []))
    raise typer.Exit(0 if result.good else 1)
