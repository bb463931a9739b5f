"""The results that wait on disk until the service says that it has stored them."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from orchestrator.agent.disk import Disk
from orchestrator.logs import Logger
from orchestrator.protocol import wire
from orchestrator.protocol.messages import Result

MAX_RESULTS = 504  # a week of 20-minute cycles
FIRST_RESEND_S, LAST_RESEND_S = 2.0, 300.0
BACKLOG_PACE_S = 2 / wire.RATE_PER_S  # well under the service's limit on each agent
RESULT_SUFFIX = ".result"
EPOCH_FILE = "epoch"


class Spool:
    """The agent's unacknowledged results, and the highest epoch that it has obeyed.

    Memory is the truth and the disk follows it, so that a slow write never delays a step.
    """

    def __init__(self, disk: Disk, send: Callable[[Result], None], log: Logger) -> None:
        self._disk = disk
        self._send = send
        self._log = log
        self._waiting = {result.cycle_id: result for result in self._load()}
        self._unwritten: dict[str, bytes | None] = {}
        self._writer: asyncio.Task[None] | None = None
        self._resend = asyncio.Event()
        saved_epoch = disk.get(EPOCH_FILE, b"")
        self.epoch = int(saved_epoch) if saved_epoch.isdigit() else None
        """The highest owner epoch obeyed; None if the agent has never taken a plan."""

    def raise_epoch(self, epoch: int) -> None:
        if epoch != self.epoch:
            self.epoch = epoch
            self._write(EPOCH_FILE, str(epoch).encode())

    def draft(self, result: Result) -> None:
        """Save a probe's progress, to be sent only if the agent dies before `submit`."""
        self._write(result.cycle_id + RESULT_SUFFIX, wire.encode(result))

    def submit(self, result: Result) -> None:
        self.draft(result)
        self._waiting[result.cycle_id] = result
        while len(self._waiting) > MAX_RESULTS:
            oldest = next(iter(self._waiting))
            self._log.error("spool_overflowed", cycle=oldest)
            self.forget(oldest)
        self._send(result)
        self._resend.set()

    def forget(self, cycle_id: str) -> None:
        if self._waiting.pop(cycle_id, None):
            self._write(cycle_id + RESULT_SUFFIX, None)

    def resend_soon(self) -> None:
        self._resend.set()

    async def keep_sending(self) -> None:
        wait_s = FIRST_RESEND_S
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(wait_s if self._waiting else None):
                    await self._resend.wait()
                self._resend.clear()
                wait_s = FIRST_RESEND_S / 2
                await asyncio.sleep(wait_s)  # for a receipt that is on its way
            for cycle_id in reversed(list(self._waiting)):
                if result := self._waiting.get(cycle_id):
                    self._send(result)
                    await asyncio.sleep(BACKLOG_PACE_S)
            wait_s = min(2 * wait_s, LAST_RESEND_S)

    async def flush(self) -> None:
        if self._writer:
            await asyncio.shield(self._writer)

    def _load(self) -> list[Result]:
        results = []
        for name in [name for name in self._disk if name.endswith(RESULT_SUFFIX)]:
            try:
                results.append(Result.model_validate_json(self._disk[name]))
            except (ValueError, OSError):
                self._log.error("spool_file_unreadable", file=name)
        return sorted(results, key=lambda r: r.samples[0].began_at if r.samples else 0.0)

    def _write(self, name: str, content: bytes | None) -> None:
        self._unwritten[name] = content
        if self._writer is None or self._writer.done():
            self._writer = asyncio.create_task(self._catch_up())

    async def _catch_up(self) -> None:
        while self._unwritten:
            name, content = self._unwritten.popitem()
            try:
                if content is None:
                    await asyncio.to_thread(self._disk.pop, name, None)
                else:
                    await asyncio.to_thread(self._disk.__setitem__, name, content)
            except OSError as error:
                self._log.error("spool_write_failed", file=name, cause=str(error))
