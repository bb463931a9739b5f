"""`gridprobe agent`: the program beside one real device."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.broker_options import LogLevelOption

app = typer.Typer()


@app.command()
def agent(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The agent's YAML file.")],
    commission: Annotated[
        bool,
        typer.Option(
            "--commission",
            help="Examine the device, and print the settings to use. Needs no broker.",
        ),
    ] = False,
    yes: Annotated[
        bool, typer.Option("--yes", help="With --commission, make the test step without asking.")
    ] = False,
    log_level: LogLevelOption = "info",
) -> None:
    """Run one agent beside a real inverter or meter.

    Example: gridprobe agent /etc/gridprobe/agent.yaml --commission
    """
    from orchestrator.agent.drivers.config import read_agent_config
    from orchestrator.agent.drivers.gateway import run_agent
    from orchestrator.logs import configure_logging
    from orchestrator.signals import run_until_signalled

    if yes and not commission:
        raise typer.BadParameter("it goes with --commission", param_hint="--yes")
    configure_logging(log_level)
    settings = read_agent_config(config)
    if commission:
        from orchestrator.cli.views.commissioning import commission_device

        run_until_signalled(commission_device(settings, consented=yes))
    else:
        gc.freeze()  # or a collection walks every library, and can hold up a step
        run_until_signalled(run_agent(settings))
