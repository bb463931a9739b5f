"""Runs the commands of docs/tutorial.md as they are printed, on a free port."""

import re
import shlex
from contextlib import ExitStack

from tests.support import CONFIGS, GRIDPROBE, ROOT, gridprobe
from tests.support.brokers import Mosquitto
from tests.support.processes import Process


def tutorial_commands():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    return [line for block in blocks for line in block.splitlines()]


def test_the_tutorial_leads_to_a_report(tmp_path):
    (tmp_path / "configs").symlink_to(CONFIGS)
    broker, printed = Mosquitto(tmp_path), {}
    with ExitStack() as background:
        for line in tutorial_commands():
            program, *arguments = shlex.split(line.replace("1883", str(broker.port)))
            if program == "mosquitto":
                background.enter_context(broker)
            elif arguments[-1] == "&":
                words = (tmp_path / w if w.endswith(".yaml") else w for w in arguments[:-1])
                background.enter_context(Process(tmp_path / "background", GRIDPROBE, *words))
            else:
                result = gridprobe(*arguments, cwd=tmp_path)
                assert (program, result.returncode) == ("gridprobe", 0), result.stderr
                printed[arguments[0]] = result.stdout
    assert list(printed) == ["init", "check", "plan", "run", "export", "estimate"]
    totals = [re.search(r"total +(\d+)", printed[command])[1] for command in ("run", "estimate")]
    assert totals[0] == totals[1]
    assert "From data" in printed["run"]
