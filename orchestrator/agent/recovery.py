"""The return to nominal: insisted on, confirmed by measurement, and else raised as an alarm."""

import asyncio

from orchestrator.agent.device import Device
from orchestrator.agent.driver import DeviceError
from orchestrator.logs import Logger
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.wire import clip

RETRY_S = 1.0
SETTLING_CHECK_S = 0.2
LEAST_SETTLING_S = 5.0
LONGEST_SETTLING_S = 30.0
"""IEEE 1547's slowest response."""


class Recovery:
    """The inverter's return to nominal after a probe or a restart, and the alarm if it fails."""

    def __init__(self, device: Device, log: Logger) -> None:
        self._device = device
        self._log = log
        self._settled_s = 0.0
        self.alarm: str | None = None
        """Why someone must look at the inverter."""

    @property
    def problem(self) -> str | None:
        """Why it cannot be taken to be at nominal now."""
        if self.alarm or not self._device.at_nominal:
            return self.alarm or "it is not back from its last probe"
        discrepancy = self._device.discrepancy
        return discrepancy and clip(f"its return to nominal is not confirmed yet: {discrepancy}")

    def objection(self, *, moves: bool) -> str | None:
        """While its output is only settling, a plan that does not move it does no harm."""
        return self.problem if moves or self.alarm or not self._device.at_nominal else None

    async def attempt(self) -> bool:
        """Put the settings back, if they are not. Whether they now are."""
        try:
            await self._device.restore()
        except DeviceError as error:
            self._log.error("restore_failed", cause=str(error))
            self.alarm = clip(f"it may be off nominal: {error}")
            return False
        self.alarm = None
        return True

    async def restore(self) -> None:
        while True:
            if await self.attempt():
                return
            await asyncio.sleep(RETRY_S)

    def allow(self, settling_s: float = LONGEST_SETTLING_S) -> None:
        """From now, for the output to come back and its readings to catch up."""
        self._settled_s = monotonic() + max(settling_s, LEAST_SETTLING_S)

    async def confirm(self) -> None:
        """Watch the output until it has had time to settle, and is what it was before."""
        device = self._device
        while (left_s := self._settled_s - monotonic()) > 0 and device.discrepancy:
            await asyncio.sleep(min(SETTLING_CHECK_S, left_s))
            await device.check_nominal(settled=False)
        await asyncio.sleep(max(left_s, 0))
        await device.check_nominal(settled=True)
        while device.discrepancy:
            alarm = clip(
                f"its return to nominal is unconfirmed: {device.discrepancy}. Check it on site"
            )
            if not self.alarm:
                advice = "It takes no plan until its output moves. Check its settings on site."
                self._log.error("restore_unconfirmed", cause=device.discrepancy, advice=advice)
            self.alarm = alarm
            await asyncio.sleep(RETRY_S)
            await device.check_nominal(settled=True)
        if self.alarm:
            self._log.info("restore_confirmed")
        self.alarm = None
