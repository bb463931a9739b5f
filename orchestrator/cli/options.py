"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

CampaignPath = Annotated[Path, typer.Argument(metavar="CAMPAIGN", help="The campaign's YAML file.")]
JsonFlag = Annotated[bool, typer.Option("--json", help="Print JSON, one object a line.")]
