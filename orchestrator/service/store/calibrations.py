"""Reading and writing calibrations, within a caller's transaction. Their bytes are opaque."""

import zlib
from dataclasses import dataclass, replace
from datetime import datetime

import sqlalchemy as sa

from orchestrator.service.store.damage import Damage, decoded
from orchestrator.service.store.schema import calibrations


@dataclass(frozen=True)
class Learned:
    """What had been learned by some time, as the calibration's bytes."""

    at: datetime
    calibration: bytes


def insert_calibration(connection: sa.Connection, feeder: str, learned: Learned) -> None:
    row = {"feeder": feeder, "learned_at": learned.at, "content": learned.calibration}
    connection.execute(calibrations.insert(), row | {"crc32": zlib.crc32(learned.calibration)})


def calibration_times(feeder: str) -> sa.Select[datetime]:
    """Newest first."""
    query = sa.select(calibrations.c.learned_at).where(calibrations.c.feeder == feeder)
    return query.order_by(calibrations.c.learned_at.desc())


def newest_sound(connection: sa.Connection, feeder: str) -> tuple[Learned | None, list[Damage]]:
    """Also the damaged ones that are newer."""
    damaged = []
    for at in connection.scalars(calibration_times(feeder)).all():
        content = read_calibration(connection, feeder, at)
        if isinstance(content, Damage):
            damaged.append(content)
        elif content is not None:
            return Learned(at, content), damaged
    return None, damaged


def read_calibration(connection: sa.Connection, feeder: str, at: datetime) -> bytes | Damage | None:
    key = (calibrations.c.feeder == feeder) & (calibrations.c.learned_at == at)
    query = sa.select(calibrations.c.content, calibrations.c.crc32).where(key)
    row = connection.execute(query).first()
    if row is None:
        return None

    def checked(content: bytes) -> bytes:
        if row.crc32 is None:  # from before checksums, so only decoding it can tell
            from orchestrator.probing.estimation.calibration import Calibration  # slow to load

            Calibration.from_bytes(content)
        elif row.crc32 != zlib.crc32(content):
            raise ValueError("its checksum is wrong")
        return content

    found = decoded(f"the calibration of {at:%Y-%m-%d %H:%M:%S} UTC", row.content, checked)
    if isinstance(found, Damage):
        return replace(found, removal=calibrations.delete().where(key))
    return found
