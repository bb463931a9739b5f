"""A driver made dependable: one call at a time, each with a time limit and one kind of failure."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from orchestrator.agent.driver import DeviceError, InverterDriver, MeterDriver, VerifyingDriver
from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint
from orchestrator.protocol.wire import clip


class Device:
    """An inverter or meter behind its driver, and whether it is known to be at nominal."""

    def __init__(self, driver: MeterDriver, timeout_s: float) -> None:
        self._meter = driver
        self._inverter = driver if isinstance(driver, InverterDriver) else None
        self._verifier = driver if isinstance(driver, VerifyingDriver) else None
        self._timeout_s = timeout_s
        self._turn = asyncio.Lock()
        self.is_inverter = self._inverter is not None
        self.can_verify = self._verifier is not None
        # An earlier run may have died with a setpoint in force.
        self.at_nominal = not self.is_inverter
        """Whether its settings are back."""
        self.discrepancy: str | None = None
        """Why its output does not confirm that."""

    async def measure(self) -> tuple[PhaseValues, ...]:
        async with self._calling("read"):
            phases = sorted(await self._meter.measure(), key=lambda values: values.phase)
            if len({values.phase for values in phases}) != len(phases) or len(phases) > 3:
                raise DeviceError("it gave a phase twice, or more than three")
            return tuple(phases)

    async def capability(self) -> Capability:
        assert self._inverter
        async with self._calling("read of its capability"):
            return await self._inverter.capability()

    def reserved(self, wait_s: float = 0.0) -> AbstractAsyncContextManager[None]:
        """Take the turn for a write that is due in `wait_s`, so that nothing delays it then."""
        return self._calling("write", max(wait_s, 0.0))

    async def apply(self, setpoint: Setpoint, *, slot: int, revert_after_s: float) -> None:
        """Only while `reserved`."""
        assert self._inverter
        assert self._turn.locked()
        self.at_nominal = False  # first, because a write that fails may still have landed
        await self._inverter.apply(setpoint, slot=slot, revert_after_s=revert_after_s)

    async def restore(self) -> None:
        if self._inverter and not self.at_nominal:
            async with self._calling("return to nominal"):
                await self._inverter.restore()
            self.at_nominal = True
            self.discrepancy = "its output has not been read yet" if self._verifier else None
            await self.check_nominal(settled=False)

    async def check_nominal(self, *, settled: bool) -> None:
        """Bring `discrepancy` up to date. A failed read does not undo an earlier confirmation."""
        if self._verifier:
            try:
                async with self._calling("read of its output"):
                    self.discrepancy = await self._verifier.check_nominal(settled=settled)
            except DeviceError as error:
                self.discrepancy = self.discrepancy and str(error)

    async def check_following(self, *, settled: bool) -> str | None:
        if self._verifier is None:
            return None
        async with self._calling("read of its output"):
            return await self._verifier.check_following(settled=settled)

    @asynccontextmanager
    async def _calling(self, action: str, wait_s: float = 0.0) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(wait_s + self._timeout_s), self._turn:
                yield
        except TimeoutError:
            raise DeviceError(f"the device's {action} timed out") from None
        except Exception as error:
            raise DeviceError(clip(f"the device's {action} failed: {clip(error)}")) from error
