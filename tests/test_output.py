"""A reader who stops reading holds nothing up."""

import json
import os
import subprocess
import sys

from orchestrator.output import QueuedStream
from tests.support import ROOT
from tests.support.processes import TIMEOUT_S, wait_until

CHATTY = """
import asyncio, pathlib, sys
from orchestrator.logs import configure_logging, get_logger
from orchestrator.signals import run_until_signalled

async def main():
    for number in range(500):
        print(number, "x" * 1000)
        get_logger().info("chatter", number=number, text="x" * 1000)
    pathlib.Path(sys.argv[1]).touch()

configure_logging()
run_until_signalled(main())
"""


def test_a_process_outruns_both_its_readers_and_they_still_get_everything(tmp_path):
    command = [sys.executable, "-c", CHATTY, tmp_path / "done"]
    with subprocess.Popen(
        command, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        wait_until((tmp_path / "done").exists, "the work to end with nothing read")
        out, err = child.communicate(timeout=TIMEOUT_S)

    assert [int(line.split()[0]) for line in out.splitlines()] == list(range(500))
    assert [json.loads(line)["number"] for line in err.splitlines()] == list(range(500))


def test_a_full_queue_drops_its_oldest_lines_whole():
    read_end, write_end = os.pipe()
    with os.fdopen(read_end) as reader, os.fdopen(write_end, "w") as writer:
        stream = QueuedStream("a pipe", writer, max_bytes=50_000)
        for number in range(200):
            print(json.dumps([number, "x" * 10_000]), file=stream)
        assert not stream.drain(most_unread_s=0)
        numbers = [json.loads(reader.readline())[0] for _ in range(200 - stream.dropped_lines)]

    assert stream.dropped_lines > 150
    assert (numbers == sorted(numbers), numbers[-1]) == (True, 199)


def test_a_reader_that_has_gone_is_no_error():
    read_end, write_end = os.pipe()
    os.close(read_end)
    with os.fdopen(write_end, "w") as writer:
        stream = QueuedStream("a pipe", writer)
        print("anyone?", file=stream)

        assert stream.drain(TIMEOUT_S)
