"""`gridprobe simulate`: a feeder that does not exist, with its devices."""

import gc
import time
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, ExitStack
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TextIO

import typer

from orchestrator.cli.broker_options import AllowPlain, Credentials, LogLevelOption
from orchestrator.cli.options import CampaignPath
from orchestrator.cli.simulator_options import LoadsPath, ScenarioPath, Seed
from orchestrator.errors import InputError, needs_extra

if TYPE_CHECKING:
    from orchestrator.campaign.model import Campaign
    from orchestrator.protocol.broker import Broker
    from simulators.devices.bench import Bench
    from simulators.live import LivePlant

app = typer.Typer()

DEFAULT_BROKER = "mqtt://127.0.0.1:1883"
KIT = "Hardware in the loop"


@dataclass(frozen=True)
class _Kit:
    """The ports on which the devices are served to outside agents, and how."""

    sunspec: int | None
    legacy: bool
    profile: str | None
    dnp3: int | None
    pmu: int | None

    def check(self, *, has_broker: bool, writes_configs: bool) -> None:
        if self.sunspec and self.dnp3:
            raise InputError("A device takes one controller. Give --sunspec or --dnp3, not both.")
        if not (has_broker or self.sunspec or self.dnp3):
            raise InputError(
                "Give --broker URL to run agents, --sunspec PORT or --dnp3 PORT to serve the "
                "devices, or both."
            )
        if not self.sunspec and (self.legacy or self.profile):
            raise InputError("--legacy and --profile go with --sunspec PORT.")
        if not (self.sunspec or self.dnp3) and (self.pmu or writes_configs):
            raise InputError("--pmu and --agent-configs go with --sunspec PORT or --dnp3 PORT.")

    def opening(self, live: "LivePlant") -> AbstractAsyncContextManager["Bench[Any]"]:
        if self.dnp3:
            with needs_extra("dnp3", "--dnp3"):
                from simulators.devices.dnp3.bench import open_bench as open_outstations
            return open_outstations(live, self.dnp3, pmu_port=self.pmu)
        assert self.sunspec
        with needs_extra("sunspec", "--sunspec"):
            from simulators.devices.sunspec.bench import open_bench
        return open_bench(
            live, self.sunspec, legacy=self.legacy, pmu_port=self.pmu, profile=self.profile
        )


@app.command()
def simulate(
    campaign: CampaignPath,
    broker: Annotated[
        str | None,
        typer.Option(metavar="URL", envvar="GRIDPROBE_BROKER", help="Run the agents on it."),
    ] = None,
    seed: Seed = 0,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a JSON line at each new setpoint.")
    ] = None,
    scenario: ScenarioPath = None,
    loads: LoadsPath = None,
    meter_history: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the customers' meter data here, a file a day."),
    ] = None,
    sunspec: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, metavar="PORT", rich_help_panel=KIT,
            help="Serve the devices over Modbus TCP from this port up: inverters, then meters.",
        ),
    ] = None,
    legacy: Annotated[
        bool,
        typer.Option("--legacy", rich_help_panel=KIT, help="Models 101-124 in place of 701-713."),
    ] = False,
    profile: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", rich_help_panel=KIT,
            help="Take on the habits of this SunSpec profile: a name such as sma, or a file.",
        ),
    ] = None,
    dnp3: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, metavar="PORT", rich_help_panel=KIT,
            help="Serve the devices as DNP3 outstations from this port up: inverters, then meters.",
        ),
    ] = None,
    pmu: Annotated[
        int | None,
        typer.Option(
            min=1, max=65535, metavar="PORT", rich_help_panel=KIT,
            help="Serve the angles by IEEE C37.118.2 on this port.",
        ),
    ] = None,
    without: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ID", rich_help_panel=KIT,
            help="Leave this agent out, for an outside one. Repeat it, or use a pattern: 'pv-*'.",
        ),
    ] = None,
    agent_configs: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", rich_help_panel=KIT,
            help="Write a file for `gridprobe agent` for each device.",
        ),
    ] = None,
    credentials: Credentials = None,
    allow_plain: AllowPlain = False,
    log_level: LogLevelOption = "info",
) -> None:  # fmt: skip
    """Simulate a campaign's feeder in OpenDSS, with one agent for each device.

    --credentials takes the folder that holds every device's own folder.

    Example: gridprobe simulate north-12.yaml --broker mqtt://127.0.0.1:1883
    """
    import asyncio

    from orchestrator.campaign.loader import load_campaign
    from orchestrator.campaign.meter_history.reader import read_meter_history
    from orchestrator.cli.views.progress import working
    from orchestrator.logs import configure_logging, get_logger
    from orchestrator.signals import run_until_signalled
    from simulators.agents.running import running_agents
    from simulators.faults.scenario import read_scenario
    from simulators.lifelike.meter_history import CustomerMeters, folder_to_write
    from simulators.live import LivePlant

    kit = _Kit(sunspec, legacy, profile, dnp3, pmu)
    kit.check(has_broker=bool(broker), writes_configs=bool(agent_configs))
    configure_logging(log_level)
    with working("Reading the feeder"):
        loaded = load_campaign(campaign)
    faults = read_scenario(scenario, loaded) if scenario else None
    recorded = read_meter_history(loaded, loads) if loads else None
    agents = _agents_to_run(loaded, without or [])
    brokers = _brokers(loaded.name, agents, broker, credentials, allow_plain) if broker else {}

    async def serve(trace_file: TextIO | None) -> None:
        live = LivePlant(loaded, seed, trace=trace_file, loads=recorded)
        folder = folder_to_write(loaded, meter_history) if live.plant.lifelike else meter_history
        if folder:
            meters = CustomerMeters(live.plant, seed)
            meters.deliver(folder, time.time())
        async with AsyncExitStack() as stack:
            if sunspec or dnp3:
                bench = await stack.enter_async_context(kit.opening(live))
                if agent_configs:
                    bench.write_agent_configs(agent_configs, broker or DEFAULT_BROKER)
            gc.freeze()  # or a collection walks every library, and can hold up a step
            await stack.enter_async_context(running_agents(live, brokers, faults, seed))
            get_logger(feeder=loaded.name).info(
                "simulation_started", agents=len(brokers), seed=seed
            )
            await (meters.keep_delivering(folder) if folder else asyncio.Event().wait())

    with ExitStack() as files:
        run_until_signalled(serve(files.enter_context(_open_trace(trace)) if trace else None))


def _agents_to_run(campaign: "Campaign", left_out: Sequence[str]) -> list[str]:
    from orchestrator.files.problems import did_you_mean

    ids = [device.id for device in campaign.devices]
    if not ids:
        raise InputError(f"campaign {campaign.name}: it has no meters or inverters. Add some.")
    for pattern in left_out:
        if not any(fnmatchcase(name, pattern) for name in ids):
            raise InputError(f"--without: no device is {pattern!r}.{did_you_mean(pattern, ids)}")
    return [name for name in ids if not any(fnmatchcase(name, x) for x in left_out)]


def _brokers(
    feeder: str, agents: Sequence[str], url: str, credentials: Path | None, allow_plain: bool
) -> dict[str, "Broker"]:
    from orchestrator.protocol.broker import Broker, agent_identity

    if credentials is None:
        return dict.fromkeys(agents, Broker.at(url, allow_plain=allow_plain))
    return {
        agent: Broker.at(url, credentials / agent_identity(feeder, agent), allow_plain=allow_plain)
        for agent in agents
    }


def _open_trace(path: Path) -> TextIO:
    try:
        return path.open("w", encoding="utf-8")
    except OSError as error:
        raise InputError(f"--trace {path}: cannot be written: {error.strerror}.") from None
