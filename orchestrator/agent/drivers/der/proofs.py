"""What commissioning proved of one inverter, kept in its state folder."""

import asyncio
from collections.abc import Mapping

from pydantic import BaseModel, ValidationError

from orchestrator.agent.disk import Disk
from orchestrator.agent.drivers.provable import Proof
from orchestrator.errors import InputError

FILE = "proved.json"
REMEDY = "Run `gridprobe agent CONFIG --commission`"


class _Record(BaseModel):
    subject: str = ""
    controls: dict[str, Proof] = {}


class Proofs:
    """The results of one inverter's commissioning, which decide the controls that it offers."""

    def __init__(self, disk: Disk, subject: str, *, required: bool) -> None:
        """`subject` names the device, and the settings that a proof depends on."""
        self._disk = disk
        self._subject = subject
        self._record: _Record | None = None
        self._lack = "it is not commissioned" if required else None
        try:
            self._record = _Record.model_validate_json(disk[FILE]) if FILE in disk else None
        except (ValidationError, OSError):
            self._lack = f"{FILE} in the state folder is damaged"
        if self._record and self._record.subject != subject:
            self._record, self._lack = None, "the device or its signs changed after commissioning"

    @property
    def are_waived(self) -> bool:
        """An inverter that was never commissioned is taken at its word, unless told otherwise."""
        return self._record is None and self._lack is None

    def __getitem__(self, control: str) -> Proof | None:
        return self._record.controls.get(control) if self._record else None

    def obstacle(self, control: str, *, needs_timer: bool) -> str | None:
        if self._record is None:
            return self._lack and f"{self._lack}. {REMEDY}"
        if (proof := self[control]) is None:
            return f"it was not tested. {REMEDY}"
        return proof.obstacle(needs_timer=needs_timer)

    async def keep(self, proofs: Mapping[str, Proof]) -> None:
        """Controls that were not tested this time keep their earlier result."""
        earlier = self._record.controls if self._record else {}
        self._record = _Record(subject=self._subject, controls={**earlier, **proofs})
        content = self._record.model_dump_json(indent=2).encode()
        try:
            await asyncio.to_thread(self._disk.__setitem__, FILE, content)
        except OSError as error:
            raise InputError(
                f"Cannot keep {FILE} in `state_dir`: {error.strerror}. Mend that, and commission "
                "again."
            ) from None
