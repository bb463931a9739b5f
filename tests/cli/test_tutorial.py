"""Runs the commands of docs/tutorial.md as they are printed, on free ports."""

import re
import shlex
from contextlib import ExitStack
from pathlib import Path

from typer.testing import CliRunner

from orchestrator.cli.app import app
from tests.support import CONFIGS, GRIDPROBE, ROOT, gridprobe
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, free_ports


def tutorial_commands(broker_port):
    text = (ROOT / "docs/tutorial.md").read_text().replace("\\\n", "")
    text = text.replace("1883", str(broker_port)).replace("15020", str(free_ports(6)))
    blocks = re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return [shlex.split(line) for block in blocks for line in block.splitlines()]


def output_of(arguments):
    """A command that sets up no logs or signals runs in this process, which saves its imports."""
    if arguments[0] in ("run", "agent"):
        result = gridprobe(*arguments)
        assert result.returncode == 0, result.stderr
    else:
        result = CliRunner().invoke(app, arguments, catch_exceptions=False)
        assert result.exit_code == 0, result.output
    return result.stdout


def test_the_tutorial_leads_to_a_backtest_a_report_and_a_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("configs").symlink_to(CONFIGS)
    broker, jobs, printed = Mosquitto(tmp_path), [], {}
    with ExitStack() as background:
        for program, *arguments in tutorial_commands(broker.port):
            if program == "mosquitto":
                jobs.append(background.enter_context(broker))
            elif program == "kill":
                jobs[int(arguments[0].removeprefix("%")) - 1].kill()
            elif arguments[-1] == "&":
                job = Process(tmp_path / f"job{len(jobs)}", GRIDPROBE, *arguments[:-1], cwd=".")
                jobs.append(background.enter_context(job))
                job.wait_for_log("agent_started")
            else:
                assert program == "gridprobe"
                printed.setdefault(arguments[0], []).append(output_of(arguments))
            if arguments[0] == "init":  # only for speed
                campaign = Path("orchard.yaml")
                campaign.write_text(campaign.read_text().replace("slots: auto", "slots: 6"))
        [probe] = jobs[-1].logged("probe_ended")

    assert "Head meter: agrees" in printed["meters"][0]
    assert "16 of 16 cycles have an estimate" in printed["backtest"][0]
    assert "Ours over it" in printed["backtest"][0]
    assert "From data" in printed["run"][0]
    totals = [re.search(r"total +(\d+)", printed[command][0])[1] for command in ("run", "estimate")]
    assert totals[0] == totals[1]
    assert "its timer reverts" in printed["agent"][0]
    assert (probe["agent"], probe["outcome"]) == ("bat-hill", "done")
