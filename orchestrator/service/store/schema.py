"""The tables. A change here needs a migration, and a test holds the two together."""

from datetime import UTC, datetime

import sqlalchemy as sa

REVISION = "0002"
"""The migration that makes these tables."""

RowId = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


class Instant(sa.TypeDecorator[datetime]):
    """A UTC time to the millisecond, held as an integer so that every database orders it alike."""

    impl = sa.BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> int | None:
        return None if value is None else round(value.timestamp() * 1000)

    def process_result_value(self, value: int | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else datetime.fromtimestamp(value / 1000, UTC)


metadata = sa.MetaData()

# A campaign with its feeder, stored once for all the cycles that use it.
setups = sa.Table(
    "setups",
    metadata,
    sa.Column("digest", sa.String(64), primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

feeders = sa.Table(
    "feeders",
    metadata,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("epoch", sa.BigInteger, nullable=False),
    sa.Column("setup", sa.String(64), nullable=False),
    sa.Column("paused_at", Instant),
    sa.Column("pause_reason", sa.Text),
)

# The services that share a PostgreSQL database. Each renews its own row, or is evicted.
services = sa.Table(
    "services",
    metadata,
    sa.Column("name", sa.String(128), primary_key=True),
    sa.Column("expires_at", Instant, nullable=False),
    sa.Column("feeders", sa.JSON, nullable=False),  # those that it could run
    sa.Column("connected", sa.Boolean, nullable=False),  # to the broker
)

leases = sa.Table(
    "leases",
    metadata,
    sa.Column("feeder", sa.String(64), primary_key=True),
    sa.Column(
        "service",
        sa.String(128),
        sa.ForeignKey("services.name", ondelete="CASCADE"),
        nullable=False,
    ),
)

# For each group of feeders, the end of the last probe that was booked.
turns = sa.Table(
    "turns",
    metadata,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("busy_until", Instant, nullable=False),
)

calibrations = sa.Table(
    "calibrations",
    metadata,
    sa.Column("feeder", sa.String(64), primary_key=True),
    sa.Column("learned_at", Instant, primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sa.Column("crc32", sa.BigInteger),  # the other documents are zlib streams, which have their own
)

# Records that could not be read, as they were found.
damaged_records = sa.Table(
    "damaged_records",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    sa.Column("feeder", sa.String(64), nullable=False),
    sa.Column("found_at", Instant, nullable=False),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("cause", sa.Text, nullable=False),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

# A row is also the claim on its dispatch. The columns repeat enough of `report` to list cycles.
cycles = sa.Table(
    "cycles",
    metadata,
    sa.Column("id", RowId, primary_key=True),
    sa.Column("cycle_id", sa.String(128), nullable=False),
    sa.Column("feeder", sa.String(64), nullable=False),
    sa.Column("dispatch_at", Instant, nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("reason", sa.Text),
    sa.Column("trigger", sa.String(16), nullable=False),
    sa.Column("started_at", Instant, nullable=False),
    sa.Column("finished_at", Instant),
    sa.Column("measured_at", Instant),
    sa.Column("valid_until", Instant, nullable=False),
    sa.Column("revision", sa.Integer, nullable=False),
    sa.Column("agents_used", sa.Integer, nullable=False),
    sa.Column("total_p_kw", sa.Double),
    sa.Column("total_q_kvar", sa.Double),
    sa.Column("total_p_sigma_kw", sa.Double),
    sa.Column("total_q_sigma_kvar", sa.Double),
    sa.Column("setup", sa.String(64), nullable=False),
    sa.Column("calibration_at", Instant),  # `learned_at` of the calibration that it started from
    sa.Column("results_used", sa.Integer),  # null where late results could not change it
    sa.Column("report", sa.LargeBinary, nullable=False),
    sa.UniqueConstraint("cycle_id", name="uq_cycles_cycle_id"),
    sa.UniqueConstraint("feeder", "dispatch_at", name="uq_cycles_dispatch"),
    sa.Index("ix_cycles_dispatch_at", "dispatch_at"),
    sa.Index("ix_cycles_any_status", "status", "dispatch_at"),
    sa.Index("ix_cycles_status", "feeder", "status", "dispatch_at"),
)

# What each agent sent, as it sent it.
results = sa.Table(
    "results",
    metadata,
    sa.Column("cycle", RowId, sa.ForeignKey("cycles.id", ondelete="CASCADE"), primary_key=True),
    sa.Column("agent", sa.String(64), primary_key=True),
    sa.Column("content", sa.LargeBinary, nullable=False),
)

# The loads of good estimates again, keyed so that one bus's history is one range.
loads = sa.Table(
    "loads",
    metadata,
    sa.Column("feeder", sa.String(64), primary_key=True),
    sa.Column("bus", sa.Text, primary_key=True),
    sa.Column("dispatch_at", Instant, primary_key=True),
    sa.Column("p_kw", sa.Double, nullable=False),
    sa.Column("q_kvar", sa.Double, nullable=False),
    sa.Column("p_sigma_kw", sa.Double, nullable=False),
    sa.Column("q_sigma_kvar", sa.Double, nullable=False),
    sqlite_with_rowid=False,
)
