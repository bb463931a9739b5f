"""Live cycles on IEEE 8500 at the default lead: `simulate` and `run` over Mosquitto.

python -m benchmarks.cycle.live [--cycles 2] [--use-margin]

The campaign is what `gridprobe init --inverters 100` writes, with a dispatch every three minutes.
This feeder runs above 1.05 pu, so it is probed only if `--use-margin` lifts `never_further_out`.
"""

import argparse
import subprocess
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from orchestrator.campaign.starter.starter import starter_campaign
from orchestrator.campaign.starter.template import campaign_yaml
from tests.support import GRIDPROBE, SHARED
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, json_lines

PERIOD_MIN = 3.0  # the default lead, so that one cycle follows another


def reports(folder, cycles, *, use_margin):
    campaign = starter_campaign(SHARED / "feeders/ieee8500/Master.dss", inverters=100)
    fields = yaml.safe_load(campaign_yaml(campaign, folder)) | {"dispatch_every_min": PERIOD_MIN}
    fields["limits"] = fields.get("limits", {}) | {"never_further_out": not use_margin}
    (path := folder / "campaign.yaml").write_text(yaml.safe_dump(fields))
    options = "--data-dir", folder, "--now", "--cycles", str(cycles), "--json", "--http", "off"
    with Mosquitto(folder) as broker:
        common = path, "--broker", broker.url
        with Process(folder / "simulator", GRIDPROBE, "simulate", *common) as simulator:
            simulator.wait_for_log("simulation_started")
            service = subprocess.run(
                [GRIDPROBE, "run", *common, *options],
                stdout=subprocess.PIPE,
                text=True,
                timeout=(cycles + 2) * PERIOD_MIN * 60,
            )
    return json_lines(service.stdout)


def seconds(begin, end):
    return (datetime.fromisoformat(end) - datetime.fromisoformat(begin)).total_seconds()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cycles", type=int, default=2)
    parser.add_argument("--use-margin", action="store_true")
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        for report in reports(Path(folder), options.cycles, use_margin=options.use_margin):
            steps = [x for x in report["timeline"] if x["ended_at"]]
            probing = sum(agent["role"] == "probing" for agent in report["agents"])
            print(
                f"{report['status']}: {probing} inverters probed, {len(report['loads'])} loads and "
                f"{len(report['envelopes'])} envelopes in "
                f"{seconds(report['started_at'], report['finished_at']):.0f} s;",
                ", ".join(
                    f"{x['step']} {seconds(x['began_at'], x['ended_at']):.1f}" for x in steps
                ),
                report["reason"] or "",
                *report["notes"],
            )


if __name__ == "__main__":
    main()
