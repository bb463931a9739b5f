"""The real agent, on a machine that faults can strike."""

import time
from collections.abc import Iterator, Sequence

from orchestrator.agent.agent import Agent
from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import InverterDriver, MeterDriver
from orchestrator.agent.limits import AgentLimits
from orchestrator.protocol.clock import WallClock
from orchestrator.protocol.link import Link
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint
from simulators.agents.machine import Machine, ProcessRun


class Host(Machine):
    """A simulated gateway that runs the real agent.

    Takes the arguments of `Agent`. A crashed agent reaches neither its device nor its disk.
    """

    def __init__(
        self,
        *,
        feeder: str,
        agent_id: str,
        driver: MeterDriver,
        limits: AgentLimits,
        link: Link,
        disk: Disk,
        clock: WallClock = time.time,
        seed: int = 0,
    ) -> None:
        super().__init__(link, clock, seed=f"{seed} {agent_id}")
        self._feeder = feeder
        self._agent_id = agent_id
        self._driver = driver
        self._limits = limits
        self._disk = disk

    async def _main(self, process_run: ProcessRun) -> None:
        driver = self._driver
        await Agent(
            feeder=self._feeder,
            agent_id=self._agent_id,
            driver=_CrashableDriver(driver, process_run)
            if isinstance(driver, InverterDriver)
            else driver,
            limits=self._limits,
            link=process_run.link,
            disk=_CrashableDisk(self._disk, process_run),
            clock=self.clock,
        ).run()


class _CrashableDriver:
    def __init__(self, driver: InverterDriver, process_run: ProcessRun) -> None:
        self._driver = driver
        self._process_run = process_run

    async def measure(self) -> Sequence[PhaseValues]:
        return await self._driver.measure()

    async def capability(self) -> Capability:
        return await self._driver.capability()

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        if not self._process_run.over:
            await self._driver.apply(setpoint, slot=slot, revert_after_s=revert_after_s)

    async def restore(self) -> None:
        if not self._process_run.over:
            await self._driver.restore()


class _CrashableDisk(Disk):
    def __init__(self, disk: Disk, process_run: ProcessRun) -> None:
        self._disk = disk
        self._process_run = process_run

    def __getitem__(self, name: str) -> bytes:
        return self._disk[name]

    def __setitem__(self, name: str, content: bytes) -> None:
        if not self._process_run.over:
            self._disk[name] = content

    def __delitem__(self, name: str) -> None:
        if not self._process_run.over:
            del self._disk[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._disk)

    def __len__(self) -> int:
        return len(self._disk)
