"""A real Mosquitto on a free loopback port."""

import os
import shutil
import socket

import pytest

from orchestrator.protocol.broker import Broker
from orchestrator.protocol.embedded import LOOPBACK, free_port
from tests.support import CONFIGS
from tests.support.processes import Process, wait_until


class Mosquitto:
    """Use as a context manager. By default it has the settings of configs/mosquitto.conf."""

    def __init__(self, folder, settings=None, port=None):
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
        if program is None:
            pytest.skip("mosquitto is not installed")
        self.port = port or free_port()
        plain = (CONFIGS / "mosquitto.conf").read_text().replace("1883", str(self.port))
        # Started by root, it would become a user that cannot read the test's files.
        user = "user root\n" if os.geteuid() == 0 else ""
        file = folder / "mosquitto.conf"
        file.write_text(user + (settings or plain))
        self._process = Process(folder / "mosquitto", program, "-c", file)

    @property
    def address(self):
        return Broker(LOOPBACK, self.port)

    @property
    def url(self):
        return self.address.url

    @property
    def running(self):
        return self._process.running

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self._process.start()
        wait_until(self._listening, "Mosquitto to listen")
        return self

    def kill(self):
        self._process.kill()

    def _listening(self):
        assert self._process.running, self._process.stderr
        with socket.socket() as probe:
            return probe.connect_ex((LOOPBACK, self.port)) == 0
