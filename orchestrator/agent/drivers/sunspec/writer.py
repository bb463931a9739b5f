"""Writes as a make wants them, confirmed by reading back."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.quirks import Quirks
from orchestrator.agent.drivers.sunspec.unit import Block, Unit
from orchestrator.protocol.clock import monotonic

READ_BACK_EVERY_S = 0.05


@dataclass(frozen=True)
class Writer:
    unit: Unit
    quirks: Quirks

    async def change(self, present: Block, values: Mapping[str, float]) -> None:
        """Write those that the device does not hold already."""
        await self.unit.write(present, _differing(present, values))

    async def enable(self, present: Block, point: str, value: float) -> None:
        """Written even if it holds, since that is what restarts a revert timer."""
        if point in self.quirks.stored_points:
            return
        if self.quirks.toggle_enable and present[point]:
            await self.unit.write(present, {point: 0})
        await self.unit.write(present, {point: value})

    async def confirm(self, model: int, written: Mapping[str, float]) -> None:
        deadline_s = monotonic() + self.quirks.read_back_s
        while wrong := _differing(block := await self.unit.read(model, written), written):
            if monotonic() >= deadline_s:
                name, value = next(iter(wrong.items()))
                shown = "not implemented" if (actual := block[name]) is None else f"{actual:g}"
                raise DeviceError(
                    f"{self.unit.name} ignored a write: {model}.{name} was set to {value:g} "
                    f"and reads back as {shown}"
                )
            await asyncio.sleep(READ_BACK_EVERY_S)

    async def ensure(self, model: int, values: Mapping[str, float]) -> None:
        present = await self.unit.read(model, values)
        if _differing(present, values):
            await self.change(present, values)
            await self.confirm(model, values)


def _differing(block: Block, wanted: Mapping[str, float]) -> dict[str, float]:
    """Those that the block does not hold, to within the rounding of its registers."""
    return {
        name: value
        for name, value in wanted.items()
        if (actual := block[name]) is None or abs(actual - value) > 0.51 * (block.step(name) or 0)
    }
