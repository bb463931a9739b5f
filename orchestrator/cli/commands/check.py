"""`gridprobe check`: what a placement can learn."""

import typer
from rich.console import Console

from orchestrator.cli.options import CampaignPath, JsonFlag
from orchestrator.cli.planning_options import (
    MeterHistoryPath,
    PlotPath,
    Seed,
    StatePath,
    read_state,
)
from orchestrator.cli.views.progress import working

app = typer.Typer()


@app.command()
def check(
    campaign_path: CampaignPath,
    state_path: StatePath = None,
    meter_history: MeterHistoryPath = None,
    seed: Seed = 0,
    plot_path: PlotPath = None,
    as_json: JsonFlag = False,
) -> None:
    """Say which loads the devices can identify, and what the feeder will gain.

    Exits with 1 if the readings alone cannot identify every load.

    Example: gridprobe check north-12.yaml --plot north-12.png
    """
    import orchestrator
    from orchestrator.cli.plots.canvas import Canvas
    from orchestrator.cli.views.check import check_view

    canvas = Canvas(plot_path) if plot_path else None
    campaign, state = orchestrator.load_campaign(campaign_path), read_state(state_path)
    with working("Checking"):
        report = orchestrator.check(campaign, state=state, seed=seed, meter_history=meter_history)
    if as_json:
        typer.echo(report.model_dump_json())
    else:
        Console().print(check_view(report))
    if canvas:
        from orchestrator.cli.plots.placement import draw_placement
        from orchestrator.probing.present import in_state

        draw_placement(canvas.figure, in_state(campaign, state), report)
        canvas.save()
    raise typer.Exit(0 if report.identifiable else 1)
