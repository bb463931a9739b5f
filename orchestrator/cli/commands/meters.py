"""`gridprobe meters`: what was understood of the meter history."""

from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich.console import Console

from orchestrator.cli.options import CampaignPath, JsonFlag
from orchestrator.cli.planning_options import PlotPath
from orchestrator.cli.store_options import DEFAULT_DATA_DIR, DatabaseUrl, DataDir
from orchestrator.cli.views.progress import working

if TYPE_CHECKING:
    from orchestrator.campaign.meter_history.history import MeterHistory
    from orchestrator.campaign.readings.reading import Reading

app = typer.Typer()

MOST_STORED_CYCLES = 300


@app.command()
def meters(
    campaign_path: CampaignPath,
    history_path: Annotated[
        Path | None,
        typer.Option(
            "--meter-history", metavar="FILE", help="A file or folder in place of the campaign's."
        ),
    ] = None,
    readings_path: Annotated[
        Path | None,
        typer.Option(
            "--readings",
            metavar="FILE",
            help="Cycles with the head meter's readings; by default, the service's stored ones.",
        ),
    ] = None,
    show_ids: Annotated[
        bool,
        typer.Option("--show-ids", help="List unmatched meters' ids, which are personal data."),
    ] = False,
    plot_path: PlotPath = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Show what is understood of the meter history, and hold its total against the head meter's.

    Exits with 1 if the two disagree, or if no bus has a complete interval.

    Example: gridprobe meters north-12.yaml --readings readings.csv --plot meters.png
    """
    import orchestrator
    from orchestrator.campaign.meter_history.survey import Survey
    from orchestrator.campaign.readings.table import read_cycles
    from orchestrator.cli.plots.canvas import Canvas
    from orchestrator.cli.views.meters import ids_text, meters_view

    canvas = Canvas(plot_path) if plot_path else None
    with working("Reading the meter history"):
        campaign = orchestrator.load_campaign(campaign_path)
        survey = Survey(campaign, history_path)
        if readings_path:
            cycles = read_cycles(readings_path)
        else:
            cycles = _stored_cycles(campaign.name, survey.history, data_dir, database)
        comparison = survey.against(cycles)
        report = survey.report(comparison)
    if as_json:
        typer.echo(report.model_dump_json())
    else:
        Console().print(meters_view(report))
    if show_ids:
        typer.echo(ids_text(survey.unmatched_ids(), survey.silent_ids()), err=as_json)
    if canvas:
        from orchestrator.cli.plots.meters import draw_meters

        draw_meters(canvas.figure, campaign.name, survey, comparison)
        canvas.save()
    raise typer.Exit(0 if report.is_usable else 1)


def _stored_cycles(
    feeder: str, history: "MeterHistory", data_dir: Path, database: str | None
) -> dict[datetime, list["Reading"]]:
    """The last within the history's span. Before the service's first run there is no store."""
    from orchestrator.cli.records import open_store, reports_in
    from orchestrator.service.report import utc
    from orchestrator.service.store.queries import Selection

    has_store = database or data_dir != DEFAULT_DATA_DIR or data_dir.is_dir()
    if not has_store or not len(history.ends_s):
        return {}
    since = utc(history.ends_s[0]) - timedelta(seconds=history.interval_s)
    wanted = Selection(feeder, since=since, until=utc(history.ends_s[-1]))
    with open_store(data_dir, database) as connection:
        reports = islice(reports_in(connection, wanted), MOST_STORED_CYCLES)
        return {x.measured_at: list(x.readings) for x in reports if x.measured_at}
