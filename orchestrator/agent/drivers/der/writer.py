"""Writes as a make wants them, confirmed by reading back."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.points import Points, Snapshot
from orchestrator.agent.drivers.der.settings import Quirks
from orchestrator.protocol.clock import monotonic

READ_BACK_EVERY_S = 0.05


@dataclass(frozen=True)
class Writer:
    """The one path for writes to a device. None reaches a point that is stored in flash."""

    points: Points
    quirks: Quirks

    async def write(self, present: Snapshot, values: Mapping[str, float]) -> None:
        volatile = {
            name: value for name, value in values.items() if not self.quirks.is_stored(name)
        }
        await self.points.write(present, volatile)

    async def change(self, present: Snapshot, values: Mapping[str, float]) -> None:
        """Write those that the device does not hold already."""
        await self.write(present, present.differing(values))

    async def enable(self, present: Snapshot, point: str, value: float, *, rearm: bool) -> None:
        """With `rearm` it is written even if it holds, since that restarts a revert timer."""
        if self.quirks.toggle_enable and present[point]:
            await self.write(present, {point: 0})
        if rearm or self.quirks.toggle_enable or present[point] != value:
            await self.write(present, {point: value})

    async def confirm(self, written: Mapping[str, float]) -> None:
        deadline_s = monotonic() + self.quirks.read_back_s
        while wrong := (present := await self.points.read(written)).differing(written):
            if monotonic() >= deadline_s:
                name, value = next(iter(wrong.items()))
                shown = "not implemented" if (actual := present[name]) is None else f"{actual:g}"
                raise DeviceError(
                    f"{self.points.name} ignored a write: {name} was set to {value:g} "
                    f"and reads back as {shown}"
                )
            await asyncio.sleep(READ_BACK_EVERY_S)

    async def ensure(self, values: Mapping[str, float]) -> None:
        present = await self.points.read(values)
        if present.differing(values):
            await self.change(present, values)
            await self.confirm(values)
