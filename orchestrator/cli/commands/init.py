"""`gridprobe init`: a starter campaign for a feeder file."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator.errors import InputError

app = typer.Typer()


@app.command()
def init(
    feeder: Annotated[
        Path,
        typer.Argument(
            metavar="FEEDER", help="OpenDSS .dss, MATPOWER .m, pandapower .json or a line table."
        ),
    ],
    out: Annotated[
        Path, typer.Option(metavar="CAMPAIGN", help="The campaign file to write.")
    ] = Path("campaign.yaml"),
    inverters: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Place this many, not the feeder's PV and storage."),
    ] = None,
    devices: Annotated[
        Path | None,
        typer.Option(metavar="TABLE", help="Your devices: CSV or xlsx with id, bus, kind, kva."),
    ] = None,
    base_kv: Annotated[
        float | None, typer.Option(metavar="KV", help="A line table's line-to-line voltage.")
    ] = None,
    accept: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="Go on though this element, or all, disagrees with the engine."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing campaign.")] = False,
) -> None:
    """Write a commented campaign for a feeder, and show what was understood of it.

    Example: gridprobe init Master.dss --out north-12.yaml --inverters 8
    """
    from rich.console import Console

    from orchestrator.campaign.starter.starter import starter_campaign
    from orchestrator.campaign.starter.template import campaign_yaml
    from orchestrator.cli.views.progress import working
    from orchestrator.cli.views.starter import starter_summary

    if inverters and devices:
        raise InputError("Give --inverters or --devices, not both.")
    if out.resolve() in (source.resolve() for source in (feeder, devices) if source):
        raise InputError(f"{out}: is one of the files to read. Give --out another name.")
    with working(f"Reading {feeder.name} and placing devices"):
        campaign = starter_campaign(
            feeder, base_kv=base_kv, inverters=inverters, device_table=devices, accept=accept or ()
        )
    _write(out, campaign_yaml(campaign, out.parent), force=force)
    Console().print(starter_summary(campaign, out))


def _write(path: Path, text: str, *, force: bool) -> None:
    try:
        if not force and path.is_file() and path.read_bytes() not in (b"", text.encode()):
            raise InputError(f"{path}: already exists. Give --out another name, or add --force.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}.") from None
