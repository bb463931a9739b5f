"""`gridprobe demo`: broker, simulated feeder and service in one process."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.broker_options import LogLevelOption
from orchestrator.cli.options import JsonFlag
from orchestrator.cli.simulator_options import LoadsPath, ScenarioPath, Seed
from orchestrator.cli.store_options import HttpAddress
from orchestrator.errors import GridprobeError

if TYPE_CHECKING:
    from orchestrator.campaign.model import Campaign

app = typer.Typer()


@app.command()
def demo(
    feeder: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Place devices on this feeder, in place of the example."),
    ] = None,
    base_kv: Annotated[
        float | None, typer.Option(metavar="KV", help="Line to line; only for a line table.")
    ] = None,
    accept: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Go on though the feeder's own engine disagrees here."),
    ] = None,
    cycles: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Stop after N cycles, not at Ctrl-C.")
    ] = None,
    seed: Seed = 0,
    scenario: ScenarioPath = None,
    loads: LoadsPath = None,
    http: HttpAddress = None,
    as_json: JsonFlag = False,
    log_level: LogLevelOption = "warning",
) -> None:
    """Watch probing cycles on a simulated feeder, with no other set-up.

    Example: gridprobe demo --feeder my-feeder.dss --cycles 3
    """
    from contextlib import AsyncExitStack
    from tempfile import TemporaryDirectory

    from orchestrator.campaign.loader import load_campaign
    from orchestrator.campaign.meter_history.reader import read_meter_history
    from orchestrator.campaign.starter.starter import demo_campaign
    from orchestrator.cli.views.demo import Narrator
    from orchestrator.cli.views.progress import working
    from orchestrator.logs import configure_logging
    from orchestrator.protocol.embedded import embedded_broker
    from orchestrator.service.run import open_service
    from orchestrator.signals import run_until_signalled
    from orchestrator.web.contact import Address
    from orchestrator.web.server import serving
    from simulators.agents.running import running_agents
    from simulators.demo import compressed, example_campaign
    from simulators.earlier_days import EarlierDays
    from simulators.faults.scenario import read_scenario
    from simulators.live import LivePlant
    from simulators.plant import Plant

    if base_kv is not None and feeder is None:
        raise typer.BadParameter("it goes with --feeder", param_hint="--base-kv")
    configure_logging(log_level)
    listen_at = Address.parse(http)
    with working("Preparing the feeder"):
        if feeder:
            real = demo_campaign(feeder, base_kv, accept or ())
        else:
            real = load_campaign(example_campaign("demo"))
        faults = read_scenario(scenario, real) if scenario else None
        recorded = read_meter_history(real, loads) if loads else None
        quick = compressed(real)
    narrator = Narrator(quick, as_json=as_json, cycles=cycles)
    narrator.introduce(real.period_s)

    async def play(campaign: "Campaign", earlier: EarlierDays, data_dir: Path) -> None:
        await earlier.hand_over(data_dir)
        live = LivePlant(campaign, seed, loads=recorded)
        async with AsyncExitStack() as stack:
            broker = stack.enter_context(embedded_broker())
            brokers = {device.id: broker for device in campaign.devices}
            await stack.enter_async_context(running_agents(live, brokers, faults, seed))
            service = await stack.enter_async_context(open_service([campaign], broker, data_dir))
            if listen_at:
                dashboard = serving(service, listen_at, data_dir, true_loads=narrator.truths)
                narrator.offer((await stack.enter_async_context(dashboard)).link)
            with service.events.watching(lambda event: narrator.tell(event, live.take_true_loads)):
                await service.run(now=True, cycles=cycles)

    with TemporaryDirectory(prefix="gridprobe-demo-") as folder:
        campaign = quick.model_copy(update={"meter_history": Path(folder, "meters")})
        earlier = EarlierDays(Plant(campaign, seed, loads=recorded), seed)
        for day in earlier.run():
            narrator.recount(day)
        finished = run_until_signalled(play(campaign, earlier, Path(folder)))
    if narrator.unprinted:
        raise GridprobeError(f"{narrator.unprinted} of the reports could not be printed.")
    if finished and not narrator.all_estimated:
        raise typer.Exit(1)
