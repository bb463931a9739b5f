"""`gridprobe backtest`: recorded cycles through the estimator, scored on meter data."""

from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console

from orchestrator.cli.options import CampaignPath, JsonFlag
from orchestrator.cli.planning_options import PlotPath
from orchestrator.errors import InputError

app = typer.Typer()


@app.command()
def backtest(
    campaign_path: CampaignPath,
    readings_path: Annotated[
        Path, typer.Argument(metavar="READINGS", help="Many cycles' readings, with a column time.")
    ],
    meter_history: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Meter history, in place of the campaign's."),
    ] = None,
    plot: PlotPath = None,
    as_json: JsonFlag = False,
) -> None:
    """Estimate recorded cycles in time order, learning as the service does.

    With meter history, it scores itself beside load allocation, on meter data that it had not yet
    seen. Exits with 1 if any cycle has no estimate.

    Example: gridprobe backtest north-12.yaml april.csv --meter-history ami.csv --plot april.png
    """
    from threadpoolctl import threadpool_limits

    from orchestrator.campaign.loader import load_campaign
    from orchestrator.campaign.readings.table import read_cycles
    from orchestrator.cli.plots.canvas import Canvas
    from orchestrator.cli.views.backtest import backtest_summary
    from orchestrator.cli.views.progress import counting, working
    from orchestrator.probing import backtest as recorded
    from orchestrator.probing.scorecard import score

    canvas = Canvas(plot) if plot else None
    with working("Reading"):
        campaign = load_campaign(campaign_path)
        cycles = read_cycles(readings_path)
        history = recorded.history_for(campaign, meter_history)
    if canvas and history is None:
        raise InputError("--plot draws the score against meter data. Give --meter-history too.")
    results = []
    with threadpool_limits(1):  # the matrices are too small for threads to pay
        estimates = recorded.backtest(campaign, cycles, meter_history=history)
        for result in counting(estimates, "Estimating", len(cycles)):
            if as_json:
                typer.echo(result.model_dump_json())
            results.append(result.model_copy(update={"voltages": ()}))
    with working("Scoring"):
        scorecard = None if history is None else score(campaign, history, results)
    Console(stderr=as_json).print(backtest_summary(results, scorecard, has_history=bool(history)))
    if canvas and scorecard:
        from orchestrator.cli.plots.backtest import draw_scorecard

        draw_scorecard(canvas.figure, campaign.name, scorecard)
        canvas.save()
    raise typer.Exit(0 if all(result.good for result in results) else 1)
