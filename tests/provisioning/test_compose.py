"""No container engine is assumed: the file is validated, and its commands run as processes."""

import re
import shutil
import subprocess

import pytest
import yaml

from orchestrator.protocol.embedded import free_port
from tests.support import GRIDPROBE, ROOT, gridprobe
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, json_lines

COMPOSE = ROOT / "docker-compose.yml"


@pytest.mark.parametrize("profile", [[], ["--profile", "fleet"]], ids=["default", "fleet"])
def test_the_file_is_valid(profile):
    if not shutil.which("docker-compose"):
        pytest.skip("docker-compose is not installed")

    checked = subprocess.run(
        ["docker-compose", "-f", COMPOSE, *profile, "config", "-q"], capture_output=True
    )

    assert checked.returncode == 0, checked.stderr


def test_its_commands_give_an_estimate_over_tls(tmp_path):
    services, port = yaml.safe_load(COMPOSE.read_text())["services"], free_port()
    local = {
        "/secrets": f"{tmp_path}/secrets",
        "/data": f"{tmp_path}/data",
        "//mosquitto:": "//localhost:",
        "8883": str(port),
        "0.0.0.0:8080": f"127.0.0.1:{free_port()}",
    }

    def command(name):
        return re.sub("|".join(local), lambda x: local[x[0]], services[name]["command"]).split()

    written = gridprobe(*command("credentials"), "--listen", "127.0.0.1", cwd=ROOT)
    assert written.returncode == 0, written.stderr
    settings = (ROOT / command("mosquitto")[-1]).read_text()
    once = ["--cycles", 1, "--json"]
    with (
        Mosquitto(tmp_path, settings, port),
        Process(tmp_path / "simulator", GRIDPROBE, *command("simulator")),
        Process(tmp_path / "service", GRIDPROBE, *command("service"), *once) as service,
    ):
        assert service.wait() == 0, service.stderr

    (report,) = json_lines(service.stdout)
    assert report["loads"]
    assert all(agent["role"] != "absent" for agent in report["agents"])
