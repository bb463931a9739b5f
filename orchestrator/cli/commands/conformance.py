"""`gridprobe conformance`: does an outside agent keep to the protocol?"""

import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.broker_options import AllowPlain, BrokerUrl, Credentials, LogLevelOption
from orchestrator.errors import InputError

if TYPE_CHECKING:
    from simulators.conformance.run import Outcome

app = typer.Typer()

COLOURS = {"passed": "green", "failed": "red", "skipped": "yellow"}


@app.command()
def conformance(
    feeder: Annotated[str, typer.Argument(help="The feeder's name in the agent's topics.")],
    agent: Annotated[str, typer.Argument(help="The agent's id.")],
    broker: BrokerUrl = "mqtt://127.0.0.1:1883",
    junit: Annotated[Path | None, typer.Option(metavar="FILE", help="Write JUnit XML.")] = None,
    step_kva: Annotated[
        float,
        typer.Option(min=0, max=1e6, help="Allow steps of this size. Without it, no power moves."),
    ] = 0.0,
    slot_s: Annotated[
        float, typer.Option(min=0.05, max=600, help="At least twice the device's response time.")
    ] = 1.0,
    timeout_s: Annotated[float, typer.Option(min=0.1, max=120, help="For any answer.")] = 2.0,
    credentials: Credentials = None,
    allow_plain: AllowPlain = False,
    log_level: LogLevelOption = "warning",
) -> None:
    """Test a running agent through MQTT alone, taking the service's place.

    Stop the feeder's service first: from then on the agent obeys only a service started later.

    Example: gridprobe conformance north-12 inv-848 --step-kva 10 --junit report.xml
    """
    from orchestrator.logs import configure_logging
    from orchestrator.protocol.broker import Broker
    from orchestrator.protocol.mqtt import MqttLink
    from orchestrator.protocol.topics import ID_PATTERN
    from orchestrator.signals import run_until_signalled
    from simulators.conformance.examiner import Terms
    from simulators.conformance.run import examine, junit_xml

    for name in (feeder, agent):
        if not re.fullmatch(ID_PATTERN, name):
            raise InputError(f"{name!r} cannot be part of a topic. It must match {ID_PATTERN}")
    if not all(map(math.isfinite, (step_kva, slot_s, timeout_s))):
        raise InputError("--step-kva, --slot-s and --timeout-s must be numbers.")
    configure_logging(log_level)
    address = Broker.at(broker, credentials, allow_plain=allow_plain)
    terms = Terms(feeder, agent, slot_s, timeout_s, step_kva)
    outcomes: list[Outcome] = []

    async def run() -> None:
        async with MqttLink(address) as link:
            async for outcome in examine(link, terms):
                outcomes.append(outcome)
                _show(outcome)

    _write(junit, b"")  # fail now, and leave no earlier run's report to be taken for this one's
    finished = run_until_signalled(run())
    if finished:
        _write(junit, junit_xml(terms, outcomes))
    if not finished or any(outcome.verdict == "failed" for outcome in outcomes):
        raise typer.Exit(1)


def _show(outcome: "Outcome") -> None:
    verdict = typer.style(f"{outcome.verdict:<8}", fg=COLOURS[outcome.verdict])
    remark = f": {outcome.message}" if outcome.message else ""
    typer.echo(f"{verdict}{outcome.check.replace('_', ' ')}{remark}")


def _write(path: Path | None, content: bytes) -> None:
    try:
        if path:
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"--junit {path}: cannot be written: {error.strerror}.") from None
