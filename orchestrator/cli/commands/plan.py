"""`gridprobe plan`: a cycle's setpoints and voltages."""

import typer
from rich.console import Console

from orchestrator.cli.options import CampaignPath, JsonFlag
from orchestrator.cli.planning_options import PlotPath, Seed, StatePath, read_state
from orchestrator.cli.views.progress import working

app = typer.Typer()


@app.command()
def plan(
    campaign_path: CampaignPath,
    state_path: StatePath = None,
    seed: Seed = 0,
    plot_path: PlotPath = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the setpoints and voltages of a cycle, without sending anything.

    Batteries are taken as idle and half full, and PV as giving 70% of its rating.

    Example: gridprobe plan north-12.yaml --plot plan.png
    """
    import orchestrator
    from orchestrator.cli.plots.canvas import Canvas
    from orchestrator.cli.views.plan import plan_view
    from orchestrator.probing.design.planner import plan_probes

    canvas = Canvas(plot_path) if plot_path else None
    campaign, state = orchestrator.load_campaign(campaign_path), read_state(state_path)
    with working("Planning"):
        result = plan_probes(campaign, state=state, seed=seed)
    if as_json:
        typer.echo(result.model_dump_json())
    else:
        Console().print(plan_view(result, campaign.limits))
    if canvas:
        from orchestrator.cli.plots.plan import draw_plan

        draw_plan(canvas.figure, campaign, result)
        canvas.save()
