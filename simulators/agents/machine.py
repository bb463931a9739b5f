"""A computer whose network, clock and process can fail under the program that it runs."""

import asyncio
import random
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

from orchestrator.protocol.clock import WallClock
from orchestrator.protocol.link import Link
from simulators.faults.host import ClockJump, ClockSkew, Crash, HostFault, NetworkFault, Partition
from simulators.faults.link import FaultyLink


class ProcessRun:
    """One run of a process. Once it is over, whatever the process still tries has no effect."""

    def __init__(self, link: FaultyLink) -> None:
        self.link = link
        self.over = False


class Machine(ABC):
    """A simulated computer, which runs a program and restarts it after each crash."""

    def __init__(self, link: Link, clock: WallClock, seed: str) -> None:
        self._link = link
        self._true_clock = clock
        self._rng = random.Random(seed)
        self._network_faults: list[NetworkFault] = []
        self._clock_offset_s = 0.0
        self._crashes = 0
        self._may_start = asyncio.Event()
        self._may_start.set()
        self._process_run: ProcessRun | None = None
        self._process: asyncio.Task[None] | None = None

    @abstractmethod
    async def _main(self, process_run: ProcessRun) -> None:
        """The program."""

    def clock(self) -> float:
        return self._true_clock() + self._clock_offset_s

    async def run(self) -> None:
        """Run the program until cancelled, and start it again after each crash."""
        while True:
            await self._may_start.wait()
            if self._crashes:
                continue
            self._process_run = ProcessRun(FaultyLink(self._link, self._network_faults, self._rng))
            async with asyncio.TaskGroup() as group:
                self._process = group.create_task(self._main(self._process_run))
            if not self._process_run.over:
                return

    @contextmanager
    def under_fault(self, fault: HostFault) -> Iterator[None]:
        match fault:
            case ClockJump():
                self._clock_offset_s += fault.by_s
                yield
            case ClockSkew():
                self._clock_offset_s += fault.offset_s
                yield
                self._clock_offset_s -= fault.offset_s
            case Crash():
                self._crash()
                yield
                self._crashes -= 1
                if not self._crashes:
                    self._may_start.set()
            case _:
                self._network_faults.append(fault)
                yield
                self._network_faults.remove(fault)
                if isinstance(fault, Partition) and self._process_run:
                    self._process_run.link.reconnect()

    def _crash(self) -> None:
        self._crashes += 1
        self._may_start.clear()
        if self._process_run and self._process and not self._process_run.over:
            self._process_run.over = True
            self._process_run.link.sever()
            self._process.cancel()
