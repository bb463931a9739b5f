"""The settings found before a probe. They are on disk before the first write, until restored."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass

from pydantic import TypeAdapter, ValidationError

from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.writer import Writer
from orchestrator.errors import InputError

FILE = "found.json"


@dataclass(frozen=True)
class Found:
    """The points of one control, in their units, since scale factors may change."""

    model: int
    values: dict[str, float]
    enable: str | None = None
    """Which of them switches the others on."""


_RECORD = TypeAdapter(list[Found])


class WayBack:
    def __init__(self, disk: Disk, writer: Writer) -> None:
        self._disk = disk
        self._writer = writer
        try:
            self._found = _RECORD.validate_json(disk.get(FILE, b"[]"))
        except ValidationError:
            raise InputError(
                f"{FILE} in the agent's state folder is damaged, so the settings from before the "
                "last probe are unknown. Check the inverter's settings by hand, then delete it."
            ) from None

    @property
    def is_saved(self) -> bool:
        return bool(self._found)

    async def save(self, found: Sequence[Found]) -> None:
        record = _RECORD.dump_json(list(found))
        await asyncio.to_thread(self._disk.__setitem__, FILE, record)
        self._found = list(found)

    async def take(self) -> None:
        failures = []
        for found in self._found:
            try:
                await self._restore(found)
            except DeviceError as error:  # the other controls must still be released
                failures.append(error)
        if failures:
            raise failures[0]
        self._disk.pop(FILE, None)
        self._found = []

    async def _restore(self, found: Found) -> None:
        """A control that will not switch off keeps its revert timer."""
        writer, model, enable = self._writer, found.model, found.enable
        if enable and found.values[enable]:
            present = await writer.unit.read(model, found.values)
            await writer.change(present, {k: v for k, v in found.values.items() if k != enable})
            await writer.enable(present, enable, found.values[enable])
        elif enable:
            await writer.ensure(model, {enable: 0})
        await writer.ensure(model, found.values)
