import subprocess
import sys

import pytest

from orchestrator.agent.disk import Folder
from orchestrator.agent.spool import MAX_RESULTS, Spool
from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.messages import Result


def result(number):
    return Result(cycle_id=f"cycle-{number}", outcome="done")


def spool_on(disk, sent=None):
    return Spool(disk, ([] if sent is None else sent).append, get_logger())


async def test_it_is_bounded_and_drops_the_oldest():
    disk = {}
    spool = spool_on(disk)
    for number in range(MAX_RESULTS + 2):
        spool.submit(result(number))
    await spool.flush()

    assert set(disk) == {f"cycle-{number}.result" for number in range(2, MAX_RESULTS + 2)}


async def test_it_survives_a_restart_and_a_damaged_file(tmp_path):
    spool = spool_on(Folder(tmp_path))
    spool.submit(result(1))
    spool.submit(result(2))
    spool.raise_epoch(7)
    await spool.flush()
    (tmp_path / "cycle-2.result").write_text('{"cycle_id": "cyc')

    restarted = spool_on(Folder(tmp_path))

    assert (restarted.epoch, list(restarted._waiting.values())) == (7, [result(1)])


async def test_a_full_disk_does_not_stop_a_result_being_sent():
    class Full(dict):
        def __setitem__(self, name, content):
            raise OSError(28, "No space left on device")

    sent = []
    spool = spool_on(Full(), sent)
    spool.submit(result(1))
    await spool.flush()

    assert sent == [result(1)]


def test_a_folder_that_cannot_be_written_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot keep the agent's files"):
        Folder(tmp_path / "file" / "state")


def test_the_agent_does_not_load_the_numerical_stack():
    code = "import sys, orchestrator.agent.agent; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
