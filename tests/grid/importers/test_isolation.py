"""No feeder file can crash, hang or bloat the process that asked for it."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
import pytest

from orchestrator.errors import InputError
from orchestrator.grid.importers import read_feeder
from orchestrator.grid.importers.fork_server import MEMORY_VARIABLE, TIME_VARIABLE
from orchestrator.grid.importers.isolation import read_in_subprocess
from tests.support import CONFIGS

FILE = Path("feeder.dss")
EXAMPLE = CONFIGS / "orchard-road.dss"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory")


@linux_only
def test_a_file_that_crashes_the_engine_names_its_line(tmp_path):
    (tmp_path / "shapes.dss").write_text("! a year\nNew LoadShape.y npts=1900000000 mult=[1 1]")
    (tmp_path / "master.dss").write_text("New Circuit.c\nRedirect shapes.dss")
    with pytest.raises(InputError, match=r"shapes\.dss, line 2: .*2048 MiB"):
        read_feeder(tmp_path / "master.dss")
    assert read_feeder(EXAMPLE).loads


def test_a_reading_that_hangs_is_ended(monkeypatch):
    monkeypatch.setenv(TIME_VARIABLE, "0.2")
    with pytest.raises(InputError, match=r"feeder\.dss: reading passed the limit of 0\.2 s"):
        read_in_subprocess(FILE, partial(time.sleep, 60))


@linux_only
def test_a_reading_that_bloats_is_ended(monkeypatch):
    monkeypatch.setenv(MEMORY_VARIABLE, "50")
    assert len(read_in_subprocess(FILE, partial(bytes, 10**6))) == 10**6
    with pytest.raises(InputError, match="passed the limit of 50 MiB"):
        read_in_subprocess(FILE, partial(bytes, 10**8))


def test_a_limit_must_be_a_number(monkeypatch):
    monkeypatch.setenv(TIME_VARIABLE, "long")
    with pytest.raises(InputError, match=f"{TIME_VARIABLE} is 'long'"):
        read_feeder(EXAMPLE)


def test_each_file_has_a_fresh_process_and_a_lost_server_is_replaced():
    readers = {read_in_subprocess(FILE, os.getpid) for _ in range(2)}
    assert len(readers - {os.getpid()}) == 2
    assert not any(map(psutil.pid_exists, readers))
    server = psutil.Process(read_in_subprocess(FILE, os.getppid))
    assert server.ppid() == os.getpid()
    server.kill()
    assert read_in_subprocess(FILE, os.getppid) != server.pid


def test_relative_paths_follow_the_callers_folder(monkeypatch):
    read_feeder(EXAMPLE)
    monkeypatch.chdir(CONFIGS)
    assert read_feeder(EXAMPLE.name).loads


def test_threads_each_get_their_own_answer():
    with ThreadPoolExecutor(4) as pool:
        answers = pool.map(lambda n: read_in_subprocess(FILE, partial(abs, -n)), range(8))
    assert list(answers) == list(range(8))


def test_a_daemonic_worker_can_read():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert len(pool.apply(read_feeder, (EXAMPLE,)).nodes) == len(read_feeder(EXAMPLE).nodes)
