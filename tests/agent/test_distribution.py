"""The agent's own distribution keeps in step with the whole, and the last release's files open."""

import asyncio
import json
import shutil
import subprocess
import sys
import tomllib

from orchestrator.agent.disk import Folder
from orchestrator.agent.drivers.config import read_agent_config
from orchestrator.agent.spool import Spool
from orchestrator.logs import get_logger
from tests.support import ROOT
from tests.support.processes import until

WITHOUT_THE_REST = """
import sys
from importlib.metadata import packages_distributions
absent = set(sys.argv[1:])
for module, owners in packages_distributions().items():
    if absent & {owner.lower() for owner in owners}:
        sys.modules[module] = None
import orchestrator.agent.drivers.dnp3, orchestrator.agent.drivers.sunspec, orchestrator.signals
import orchestrator.cli.agent_only, orchestrator.cli.views.commissioning
"""


def project(folder):
    return tomllib.loads((folder / "pyproject.toml").read_text())["project"]


def test_the_agent_alone_has_the_same_version_and_bounds_and_needs_nothing_else():
    whole, agent = project(ROOT), project(ROOT / "orchestrator/agent")
    extras = whole["optional-dependencies"]
    known = {*whole["dependencies"], *extras["sunspec"], *extras["dnp3"]}
    assert agent["version"] == whole["version"]
    assert set(agent["dependencies"]) <= known
    absent = [x.split(">")[0] for x in known - set(agent["dependencies"])]
    assert "numpy" in absent
    subprocess.run([sys.executable, "-c", WITHOUT_THE_REST, *absent], check=True, cwd=ROOT)


async def test_the_configuration_and_spool_of_the_last_release_open_whole(shared, tmp_path):
    released = shared / "released/04ff0cd/agent"
    shutil.copytree(released, tmp_path / "agent")
    config, sent = read_agent_config(tmp_path / "agent/inv-1.yaml"), []
    spool = Spool(Folder(config.state_dir / "spool"), sent.append, get_logger())
    spool.resend_soon()
    sending = asyncio.create_task(spool.keep_sending())
    await until(lambda: sent, "the result")
    sending.cancel()
    [stored] = released.glob("*/spool/*.result")
    assert sent[0].model_dump(exclude_unset=True, mode="json") == json.loads(stored.read_bytes())
    assert spool.epoch == int((released / "inv-1.state/spool/epoch").read_text())
    assert (config.device.reads, config.device.require_commissioning) == ("net", False)
