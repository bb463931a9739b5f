"""Options that `check`, `plan`, `advise` and `estimate` share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from orchestrator.campaign.state import FeederState

StatePath = Annotated[
    Path | None,
    typer.Option("--state", help="Present taps, capacitors, switches and forecast, as YAML."),
]
MeterHistoryPath = Annotated[
    Path | None,
    typer.Option("--meter-history", metavar="FILE", help="In place of the campaign's."),
]
PlotPath = Annotated[
    Path | None, typer.Option("--plot", metavar="FILE", help="Also draw it, as PNG, SVG or PDF.")
]
Seed = Annotated[int, typer.Option(min=0, help="Another seed gives other probes, about as good.")]


def read_state(path: Path | None) -> "FeederState | None":
    from orchestrator.campaign.state import FeederState
    from orchestrator.files.yaml_file import read_yaml

    return read_yaml(path, FeederState) if path else None
