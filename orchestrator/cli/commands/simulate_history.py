"""`gridprobe simulate-history`: readings and meter data to backtest on, before there are any."""

import shlex
import time
from pathlib import Path
from typing import Annotated

import typer

from orchestrator.cli.options import CampaignPath
from orchestrator.cli.simulator_options import LoadsPath, Seed
from orchestrator.errors import InputError

app = typer.Typer()


@app.command("simulate-history")
def simulate_history(
    campaign_path: CampaignPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder.")],
    days: Annotated[int, typer.Option(min=1, max=21, metavar="N", help="Days of probing.")] = 2,
    cycles_a_day: Annotated[
        int, typer.Option(min=1, max=288, metavar="N", help="Evenly spaced.")
    ] = 8,
    seed: Seed = 0,
    loads: LoadsPath = None,
) -> None:
    """Write simulated readings and meter data for a campaign, to try `backtest` on.

    Example: gridprobe simulate-history north-12.yaml --out history --loads ami.csv
    """
    from orchestrator.campaign.loader import load_campaign
    from orchestrator.campaign.meter_history.reader import read_meter_history
    from orchestrator.cli.views.progress import counting, working
    from simulators.lifelike.meter_history import CustomerMeters
    from simulators.plant import Plant
    from simulators.recording import RepeatedProbe, cycle_times_s, write_readings

    readings, folder, now_s = out / "readings.csv", out / "meters", time.time()
    try:
        if out.exists() and any(out.iterdir()):
            raise InputError(f"{out}: is not empty. Give --out a new folder.")
        with working("Planning"):
            campaign = load_campaign(campaign_path)
            recorded = read_meter_history(campaign, loads) if loads else None
            plant = Plant(campaign, seed, loads=recorded)
            meters, probe = CustomerMeters(plant, seed), RepeatedProbe(plant, seed)
            meters.deliver(folder, now_s)
        times_s = cycle_times_s(meters.first_day_not_due(now_s), days, cycles_a_day)
        write_readings(probe, counting(times_s, "Probing", len(times_s)), readings)
    except OSError as error:
        raise InputError(f"{out}: cannot be written: {error.strerror}.") from None
    backtest = shlex.join(map(str, [campaign_path, readings, "--meter-history", folder]))
    typer.echo(f"Simulated {len(times_s)} cycles. Next: gridprobe backtest {backtest}")
