"""`gridprobe advise`: where to add devices."""

from typing import Annotated

import typer
from rich.console import Console

from orchestrator.cli.options import CampaignPath, JsonFlag
from orchestrator.cli.planning_options import MeterHistoryPath, StatePath, read_state
from orchestrator.cli.views.progress import working

app = typer.Typer()


@app.command()
def advise(
    campaign_path: CampaignPath,
    count: Annotated[
        int, typer.Option("--count", "-k", min=0, help="How many meters to rank by their gain.")
    ] = 3,
    time_limit_s: Annotated[
        float,
        typer.Option("--time-limit", min=0, help="Seconds to search for the fewest devices."),
    ] = 20.0,
    state_path: StatePath = None,
    meter_history: MeterHistoryPath = None,
    as_json: JsonFlag = False,
) -> None:
    """Say where further devices would earn the certificate, and what cuts the error most.

    It weighs meters at buses and at inverters' sites, flow meters, and calibrating a sensor.

    Example: gridprobe advise north-12.yaml --count 5
    """
    import orchestrator
    from orchestrator.cli.views.advice import advice_view
    from orchestrator.probing.assessment import advice

    campaign, state = orchestrator.load_campaign(campaign_path), read_state(state_path)
    with working("Searching"):
        result = advice.advise(
            campaign,
            count=count,
            time_limit_s=time_limit_s,
            state=state,
            meter_history=meter_history,
        )
    if as_json:
        typer.echo(result.model_dump_json())
    else:
        Console().print(advice_view(result))
