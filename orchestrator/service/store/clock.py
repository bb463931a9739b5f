"""The database's own clock, which every service on it reads alike."""

from datetime import UTC, datetime

import sqlalchemy as sa


def database_time(connection: sa.Connection) -> datetime:
    if connection.dialect.name == "sqlite":  # it runs in this process
        return datetime.now(UTC)
    now: datetime = connection.execute(sa.select(sa.func.clock_timestamp())).scalar_one()
    return now.astimezone(UTC)
