"""`gridprobe pause`, `resume` and `abort`: controls of a running service."""

import getpass
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.arguments import choose_feeder
from orchestrator.cli.store_options import DEFAULT_DATA_DIR, DataDir, ServiceUrl
from orchestrator.errors import GridprobeError, InputError

app = typer.Typer()

Feeders = Annotated[
    list[str] | None, typer.Argument(metavar="[FEEDER]...", help="Needed if there are several.")
]
Everything = Annotated[bool, typer.Option("--all", help="Every feeder that is being run.")]
Reason = Annotated[str, typer.Option(metavar="TEXT", help="For the log and the dashboard.")]


@app.command()
def pause(
    feeders: Feeders = None,
    everything: Everything = False,
    reason: Reason = "",
    data_dir: DataDir = DEFAULT_DATA_DIR,
    url: ServiceUrl = None,
) -> None:
    """Stop probing until `resume`, even across restarts. A running cycle is aborted.

    Example: gridprobe pause north-12 --reason "line crew at work"
    """
    _control("pause", "paused", feeders, everything, reason, data_dir, url)


@app.command()
def resume(
    feeders: Feeders = None,
    everything: Everything = False,
    reason: Reason = "",
    data_dir: DataDir = DEFAULT_DATA_DIR,
    url: ServiceUrl = None,
) -> None:
    """Probe again, from the next scheduled cycle.

    Example: gridprobe resume north-12
    """
    _control("resume", "resumed", feeders, everything, reason, data_dir, url)


@app.command()
def abort(
    feeders: Feeders = None,
    everything: Everything = False,
    reason: Reason = "",
    data_dir: DataDir = DEFAULT_DATA_DIR,
    url: ServiceUrl = None,
) -> None:
    """End the running cycle now. The next one starts on schedule.

    Example: gridprobe abort --all
    """
    _control("abort", "aborted", feeders, everything, reason, data_dir, url)


def _control(
    action: str,
    done: str,
    feeders: list[str] | None,
    everything: bool,
    reason: str,
    data_dir: Path,
    url: str | None,
) -> None:
    """One feeder's refusal does not spare the others."""
    from orchestrator.web.client import Client

    if feeders and everything:
        raise InputError("Name feeders or give --all, but not both.")
    client = Client(url, data_dir)
    names = feeders or [x["feeder"] for x in client.feeders() if x["live"] or x["owner"]]
    if not (feeders or (everything and names)):
        names = [choose_feeder(names, None)]
    exit_status = 0
    for name in names:
        try:
            client.control(name, action, operator=_operator(), reason=" ".join(reason.split()))
        except GridprobeError as error:
            typer.echo(f"{name}: {error}", err=True)
            exit_status = max(exit_status, 2 if isinstance(error, InputError) else 1)
        else:
            typer.echo(f"{name}: {done}")
    raise typer.Exit(exit_status)


def _operator() -> str:
    try:
        return getpass.getuser()[:64]
    except (KeyError, OSError):  # a container's user may have no name
        return ""
