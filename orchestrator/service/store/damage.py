"""Stored records that no longer read as they were written."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import TypeVar

import sqlalchemy as sa

from orchestrator.errors import GridprobeError
from orchestrator.service.store.schema import damaged_records

T = TypeVar("T")


@dataclass(frozen=True)
class Damage:
    """A stored record that cannot be read, with its bytes."""

    name: str
    """Such as "the report of north-20270104T102000Z-3fa1c2"."""
    cause: str
    content: bytes = field(default=b"", repr=False)
    removal: sa.Executable | None = field(default=None, repr=False, compare=False)
    """Takes it out of use, and leaves what is sound."""

    def __str__(self) -> str:
        return f"{self.name} is damaged ({self.cause})"


class DamagedRecordError(GridprobeError):
    def __init__(self, damage: Damage) -> None:
        super().__init__(f"In the store, {damage}. Restore it from a backup if you need it.")
        self.damage = damage


def decoded(name: str, content: object, decode: Callable[[bytes], T]) -> T | Damage:
    """Damage can make a decoder fail in any way, and SQLite hand back any type."""
    if not isinstance(content, bytes):
        return Damage(name, "it is not binary data", str(content).encode(errors="replace"))
    try:
        return decode(content)
    except Exception as error:
        cause = str(error).partition("\n")[0][:120] or type(error).__name__
        return Damage(name, cause.encode("ascii", "replace").decode().replace("\0", ""), content)


def set_aside(connection: sa.Connection, feeder: str, damage: Damage, now: datetime) -> None:
    """Its bytes are kept, for whoever wants to try mending them."""
    row = {"name": damage.name, "cause": damage.cause, "content": damage.content}
    connection.execute(damaged_records.insert(), row | {"feeder": feeder, "found_at": now})
    if damage.removal is not None:
        connection.execute(damage.removal)


def found_since(
    connection: sa.Connection, feeder: str, since: datetime
) -> list[tuple[datetime, Damage]]:
    columns = damaged_records.c
    query = sa.select(columns.found_at, columns.name, columns.cause).order_by(columns.id)
    rows = connection.execute(query.where(columns.feeder == feeder, columns.found_at >= since))
    return [(found_at, Damage(name, cause)) for found_at, name, cause in rows]
