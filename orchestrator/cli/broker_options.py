"""Options of the commands that connect to a broker."""

from pathlib import Path
from typing import Annotated, Literal

import typer

BrokerUrl = Annotated[
    str,
    typer.Option(
        "--broker",
        metavar="URL",
        envvar="GRIDPROBE_BROKER",
        help="mqtt://host:port or mqtts://host:port.",
    ),
]
Credentials = Annotated[
    Path | None,
    typer.Option(
        "--credentials",
        metavar="DIR",
        envvar="GRIDPROBE_CREDENTIALS",
        help="A folder of credentials, as broker-config writes them.",
    ),
]
AllowPlain = Annotated[
    bool,
    typer.Option("--allow-plain-mqtt", help="Accept unencrypted MQTT beyond loopback."),
]
LogLevelOption = Annotated[
    Literal["debug", "info", "warning", "error"],
    typer.Option("--log-level", envvar="GRIDPROBE_LOG_LEVEL", help="The least to log."),
]
