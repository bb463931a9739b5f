"""The settings that bring back the behaviour found before a probe.

They are on disk before the first write, and stay there until the inverter's output shows that it
is back. Restoring them needs no disk.
"""

import asyncio
from contextlib import suppress
from typing import Any

from pydantic import BaseModel, ValidationError, model_validator

from orchestrator.agent.disk import Disk
from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.excursion import Excursion
from orchestrator.agent.drivers.der.writer import Writer
from orchestrator.agent.drivers.provable import along
from orchestrator.errors import InputError
from orchestrator.logs import get_logger
from orchestrator.protocol.messages import Setpoint

FILE = "found.json"


class SavedControl(BaseModel):
    """The points of one control, as they were before the probe."""

    values: dict[str, float]
    """In their units, since scale factors may change."""
    enable: str | None = None
    """Which of them switches the others on."""
    setpoints: tuple[str, ...] = ()
    """Which of them hold the power."""
    reads_back: bool = True
    """Whether the setpoints show what was written."""
    unlimited: dict[str, float] = {}
    """For a limit that was off: the setpoint to leave if switching it off is not enough."""


class Record(BaseModel):
    """The content of `found.json`."""

    controls: list[SavedControl]
    excursions: list[Excursion] = []
    is_written_back: bool = False

    @model_validator(mode="before")
    @classmethod
    def _from_version_0_1(cls, saved: Any) -> Any:
        """That was a list of controls, each with its SunSpec model apart from its points."""
        if not isinstance(saved, list):
            return saved
        try:
            return {"controls": [_with_full_names(**control) for control in saved]}
        except (TypeError, AttributeError) as error:
            raise ValueError(error) from None


def _with_full_names(model: int, values: dict[str, float], enable: str | None) -> dict[str, Any]:
    named = {f"{model}.{name}": value for name, value in values.items()}
    limit = f"{model}.WMaxLimPct"
    hidden = named.get(limit) == 0
    return {
        "values": named | ({limit: 100} if hidden else {}),
        "enable": enable and f"{model}.{enable}",
        "setpoints": [limit] if hidden else [],
        "reads_back": not hidden,
    }


class SavedSettings:
    """The settings from before a probe, kept until the inverter's output confirms their return."""

    def __init__(self, disk: Disk, writer: Writer) -> None:
        self._disk = disk
        self._writer = writer
        self._record = _load(disk)
        self._on_disk = self._record and self._record.model_dump_json()
        self._is_back = self._record is None
        self._is_rewritten = False
        self._disk_failed = False

    async def save(self, record: Record) -> None:
        await self._store(record)
        self._record, self._is_back, self._is_rewritten = record, False, False

    async def require_disk(self) -> None:
        """Raise for as long as the disk cannot be relied on after a crash."""
        if self._disk_failed and self._is_back:
            await self._store(Record(controls=[]))
            await self._store(None)

    async def write_back(self) -> bool:
        """Whether there was anything to write."""
        record = self._record
        if record is None or record.is_written_back:
            return False
        with suppress(DeviceError):
            await self._recall_last_setpoints(record)
        await self._write_each(record, force=False)
        record.is_written_back = True
        return True

    def needs_confirming(self, *, settled: bool) -> bool:
        """A reading that lags can look right too early, so it is always checked once settled."""
        return self._record is not None and (settled or not self._is_back)

    async def discrepancy(self, output: Setpoint, *, settled: bool) -> str | None:
        """Why `output` does not confirm the return. If it does, the settings leave the disk."""
        record = self._record
        assert record
        discrepancies = [
            x.discrepancy(along(x.axis, output), settled=settled) for x in record.excursions
        ]
        discrepancy = next(filter(None, discrepancies), None)
        self._is_back = discrepancy is None
        if discrepancy and settled and not self._is_rewritten:
            self._is_rewritten = True  # only once, so as not to fight whoever comes to mend it
            await self._write_each(record, force=True)
        if settled and self._is_back:
            self._record = None
        with suppress(DeviceError):
            await self._store(record if discrepancy else None)
        return discrepancy

    async def _recall_last_setpoints(self, record: Record) -> None:
        """After a crash, only the device knows them."""
        if unknown := [excursion for excursion in record.excursions if not excursion.asked]:
            present = await self._writer.points.read(excursion.point for excursion in unknown)
            for excursion in unknown:
                excursion.asked = [(present[excursion.point] or 0.0) * excursion.kilo_per_unit]

    async def _write_each(self, record: Record, *, force: bool) -> None:
        failures = []
        for control in record.controls:
            try:
                await self._write(control, force=force)
            except DeviceError as error:  # the other controls must still be released
                failures.append(error)
        if failures:
            raise failures[0]

    async def _write(self, control: SavedControl, *, force: bool) -> None:
        """The timer goes last, so that a control that will not let go stays guarded."""
        writer, enable = self._writer, control.enable
        values = control.values | (control.unlimited if force else {})
        present = await writer.points.read(values)
        setpoints = {name: values[name] for name in control.setpoints}
        rest = {k: v for k, v in values.items() if k != enable and k not in setpoints}
        is_due = force or not control.reads_back or bool(present.differing(setpoints))
        # Some inverters heed a limit only while it is on, and keep the last when it goes off.
        lifts_first = setpoints == control.unlimited
        if is_due and lifts_first:
            await writer.write(present, setpoints)
        if enable and not values[enable] and (force or present[enable] != 0):
            await writer.write(present, {enable: 0})
            await writer.confirm({enable: 0})
        if is_due and not lifts_first:
            await writer.write(present, setpoints)
        await writer.change(present, rest)
        if enable and values[enable]:
            rearm = force or bool(present.differing(rest))
            await writer.enable(present, enable, values[enable], rearm=rearm)
        await writer.confirm(
            {k: v for k, v in values.items() if control.reads_back or k not in setpoints}
        )

    async def _store(self, record: Record | None) -> None:
        content = record and record.model_dump_json()
        if content == self._on_disk:
            return
        try:
            if content:
                await asyncio.to_thread(self._disk.__setitem__, FILE, content.encode())
            else:
                await asyncio.to_thread(self._disk.pop, FILE, None)
        except OSError as error:
            if not self._disk_failed:
                get_logger().error("state_write_failed", file=FILE, cause=str(error))
            self._disk_failed = True
            raise DeviceError(
                f"`state_dir` cannot be written ({error.strerror}), so the inverter's settings "
                "could not be restored after a crash. Free or repair that disk"
            ) from None
        self._on_disk, self._disk_failed = content, False


def _load(disk: Disk) -> Record | None:
    try:
        return Record.model_validate_json(disk[FILE]) if FILE in disk else None
    except (ValidationError, OSError):
        raise InputError(
            f"{FILE} in the agent's state folder is damaged, so the settings from before the "
            "last probe are unknown. Check the inverter's settings by hand, then delete it."
        ) from None
