"""A real PostgreSQL on a free loopback port."""

import os
import secrets
import shutil
import subprocess
import tempfile
from itertools import count
from pathlib import Path

import pytest

from orchestrator.protocol.embedded import LOOPBACK, free_port

USER = "gridprobe"


class Postgres:
    """Use as a context manager."""

    def __init__(self):
        debian = sorted(map(str, Path("/usr/lib/postgresql").glob("*/bin")), reverse=True)
        self._pg_ctl = shutil.which("pg_ctl", path=os.pathsep.join([*debian, os.environ["PATH"]]))
        if self._pg_ctl is None:
            pytest.skip("PostgreSQL is not installed")
        self._port = free_port()
        self._account = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        self._numbers = count()
        self.address = f"{LOOPBACK}:{self._port}"
        self.password = secrets.token_hex(8)

    def __enter__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="gridprobe-postgres-"))  # tmp_path is private
        (self._folder / "password").write_text(self.password)
        if self._account:
            for path in (self._folder, self._folder / "password"):
                shutil.chown(path, self._account)
        options = f"-U {USER} -A scram-sha-256 --pwfile password -E UTF8 --no-locale --no-sync"
        self._control("init", "-o", options)
        self.start()
        return self

    def __exit__(self, *_):
        self.crash()
        shutil.rmtree(self._folder)

    def start(self):
        self._control("start", "-l", "log", "-o", f"-h {LOOPBACK} -p {self._port} -k '' -F")

    def crash(self):
        """With no checkpoint, so that the next start recovers from the write-ahead log."""
        self._control("stop", "-m", "immediate")

    def new_database(self):
        """The URL of an empty one."""
        import psycopg

        name, server = f"test{next(self._numbers)}", f"{USER}:{self.password}@{self.address}"
        with psycopg.connect(f"postgresql://{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"postgresql://{server}/{name}"

    def _control(self, *arguments):
        command = [self._pg_ctl, "-D", "data", *arguments]
        done = subprocess.run(
            command, cwd=self._folder, user=self._account, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
