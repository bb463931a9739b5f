"""`gridprobe envelopes`, `what-if` and `response`: questions about the coming dispatch period."""

import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from rich.console import Console

from orchestrator.cli.arguments import choose_feeder
from orchestrator.cli.options import JsonFlag
from orchestrator.cli.planning_options import StatePath, read_state
from orchestrator.cli.store_options import DEFAULT_DATA_DIR, DatabaseUrl, DataDir, FeederName
from orchestrator.errors import GridprobeError, InputError

if TYPE_CHECKING:
    from orchestrator.probing.dispatch.period import Period

app = typer.Typer()

OptionalCampaign = Annotated[
    Path | None,
    typer.Argument(
        metavar="[CAMPAIGN]", help="The campaign's YAML file; without it, the service's last cycle."
    ),
]
OptionalReadings = Annotated[
    Path | None, typer.Argument(metavar="[READINGS]", help="One cycle's readings, as CSV or xlsx.")
]
CyclesPath = Annotated[
    Path | None,
    typer.Option("--cycles", metavar="FILE", help="Many cycles' readings, to learn from in turn."),
]


@app.command()
def envelopes(
    campaign_path: OptionalCampaign = None,
    readings_path: OptionalReadings = None,
    cycles_path: CyclesPath = None,
    state_path: StatePath = None,
    feeder: FeederName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the coming period's load, and how much each inverter may export and import in it.

    Exits with 1 if there are no envelopes.

    Example: gridprobe envelopes north-12.yaml readings.csv
    """
    from orchestrator.cli.views.guidance import guidance_view

    period = _period(
        campaign_path, readings_path, cycles_path, state_path, feeder, data_dir, database
    )
    guidance = period.guidance()
    if as_json:
        typer.echo(guidance.model_dump_json())
    else:
        Console().print(guidance_view(guidance))
    if guidance.guidance_problem:
        raise GridprobeError(guidance.guidance_problem)


@app.command("what-if")
def what_if(
    campaign_path: OptionalCampaign = None,
    readings_path: OptionalReadings = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="ID=KW[,KVAR]", help="An inverter's output; repeatable."),
    ] = None,
    cycles_path: CyclesPath = None,
    state_path: StatePath = None,
    feeder: FeederName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
    as_json: JsonFlag = False,
) -> None:
    """Show the voltages and flows that setpoints would bring about. Nothing is sent.

    Other inverters stay at nominal. Exits with 1 if a limit is at risk.

    Example: gridprobe what-if north-12.yaml readings.csv --set inv-848=120,-30
    """
    from orchestrator.cli.views.guidance import what_if_view

    setpoints = _setpoints(settings or [])
    period = _period(
        campaign_path, readings_path, cycles_path, state_path, feeder, data_dir, database
    )
    answer = period.what_if(setpoints)
    if as_json:
        typer.echo(answer.model_dump_json())
    else:
        Console().print(what_if_view(answer))
    raise typer.Exit(0 if answer.within_limits else 1)


@app.command()
def response(
    campaign_path: OptionalCampaign = None,
    readings_path: OptionalReadings = None,
    cycles_path: CyclesPath = None,
    state_path: StatePath = None,
    feeder: FeederName = None,
    data_dir: DataDir = DEFAULT_DATA_DIR,
    database: DatabaseUrl = None,
) -> None:
    """Print as CSV how every voltage answers to every inverter, on the network as learned.

    Example: gridprobe response --feeder north-12 > response.csv
    """
    from orchestrator.exports.response_matrix import response_lines

    period = _period(
        campaign_path, readings_path, cycles_path, state_path, feeder, data_dir, database
    )
    sys.stdout.writelines(response_lines(period.response_matrix()))


def _setpoints(settings: list[str]) -> dict[str, Any]:
    setpoints: dict[str, Any] = {}
    for setting in settings:
        id_, _, powers = (part.strip() for part in setting.partition("="))
        if id_ in setpoints:
            raise InputError(f"--set names {id_} twice. Give each inverter one setpoint.")
        try:
            p_kw, q_kvar = map(float, powers.split(",") if "," in powers else [powers, "0"])
        except ValueError:
            raise InputError(
                f"--set {setting}: write the inverter's id and its kW, then kvar if any, "
                "such as inv-1=5.5 or inv-1=5.5,-2."
            ) from None
        setpoints[id_] = {"p_kw": p_kw, "q_kvar": q_kvar}
    return setpoints


def _period(
    campaign_path: Path | None,
    readings_path: Path | None,
    cycles_path: Path | None,
    state_path: Path | None,
    feeder: str | None,
    data_dir: Path,
    database: str | None,
) -> "Period":
    if campaign_path is None:
        if cycles_path or state_path:
            raise InputError("--cycles and --state go with a campaign. Name its file first.")
        return _stored_period(feeder, data_dir, database)
    if readings_path and cycles_path:
        raise InputError("Give one cycle's readings or --cycles, but not both.")
    return _period_from_files(campaign_path, readings_path, cycles_path, state_path)


def _period_from_files(
    campaign_path: Path, readings_path: Path | None, cycles_path: Path | None, state: Path | None
) -> "Period":
    from orchestrator.campaign.loader import load_campaign
    from orchestrator.campaign.readings.table import read_cycles, read_readings
    from orchestrator.cli.views.progress import counting
    from orchestrator.probing.backtest import Learner, history_for
    from orchestrator.probing.dispatch.period import look_ahead

    campaign, now = load_campaign(campaign_path), datetime.now(UTC)
    learner = Learner(campaign, history_for(campaign, None))
    if cycles_path:
        cycles = read_cycles(cycles_path)
        for at, readings in counting(iter(cycles.items()), "Estimating", len(cycles)):
            last = learner.estimate(readings, at)
        if not last.good:
            typer.echo(f"The last cycle has no estimate. {last.reason}", err=True)
        return learner.period_from(last.time, read_state(state))
    learner.catch_up(now)
    return look_ahead(
        campaign,
        read_readings(readings_path) if readings_path else None,
        state=read_state(state),
        calibration=learner.calibration,
    )


def _stored_period(feeder: str | None, data_dir: Path, database: str | None) -> "Period":
    from orchestrator.cli.records import open_store
    from orchestrator.service.store.periods import read_period
    from orchestrator.service.store.queries import feeder_names

    now = datetime.now(UTC)
    with open_store(data_dir, database) as connection:
        feeder = choose_feeder(feeder_names(connection), feeder)
        period = read_period(connection, feeder, now)
    if period is None:
        raise GridprobeError(f"{feeder} has no cycle yet.")
    if period.end <= now:
        typer.echo(f"This period EXPIRED at {period.end:%Y-%m-%d %H:%M:%S} UTC.", err=True)
    return period
