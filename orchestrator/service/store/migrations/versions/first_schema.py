"""Feeders with their leases and turns, cycles, results, loads and calibrations."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ROW_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "setups",
        sa.Column("digest", sa.String(64), primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "feeders",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("epoch", sa.BigInteger, nullable=False),
        sa.Column("setup", sa.String(64), nullable=False),
        sa.Column("paused_at", sa.BigInteger),
        sa.Column("pause_reason", sa.Text),
    )
    op.create_table(
        "services",
        sa.Column("name", sa.String(128), primary_key=True),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.Column("feeders", sa.JSON, nullable=False),
        sa.Column("connected", sa.Boolean, nullable=False),
    )
    op.create_table(
        "leases",
        sa.Column("feeder", sa.String(64), primary_key=True),
        sa.Column(
            "service",
            sa.String(128),
            sa.ForeignKey("services.name", ondelete="CASCADE"),
            nullable=False,
        ),
    )
    op.create_table(
        "turns",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("busy_until", sa.BigInteger, nullable=False),
    )
    op.create_table(
        "calibrations",
        sa.Column("feeder", sa.String(64), primary_key=True),
        sa.Column("learned_at", sa.BigInteger, primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "cycles",
        sa.Column("id", ROW_ID, primary_key=True),
        sa.Column("cycle_id", sa.String(128), nullable=False),
        sa.Column("feeder", sa.String(64), nullable=False),
        sa.Column("dispatch_at", sa.BigInteger, nullable=False),
        sa.Column("status", sa.String(16), nullable=False),
        sa.Column("reason", sa.Text),
        sa.Column("trigger", sa.String(16), nullable=False),
        sa.Column("started_at", sa.BigInteger, nullable=False),
        sa.Column("finished_at", sa.BigInteger),
        sa.Column("measured_at", sa.BigInteger),
        sa.Column("valid_until", sa.BigInteger, nullable=False),
        sa.Column("revision", sa.Integer, nullable=False),
        sa.Column("agents_used", sa.Integer, nullable=False),
        sa.Column("total_p_kw", sa.Double),
        sa.Column("total_q_kvar", sa.Double),
        sa.Column("total_p_sigma_kw", sa.Double),
        sa.Column("total_q_sigma_kvar", sa.Double),
        sa.Column("setup", sa.String(64), nullable=False),
        sa.Column("calibration_at", sa.BigInteger),
        sa.Column("results_used", sa.Integer),
        sa.Column("report", sa.LargeBinary, nullable=False),
        sa.UniqueConstraint("cycle_id", name="uq_cycles_cycle_id"),
        sa.UniqueConstraint("feeder", "dispatch_at", name="uq_cycles_dispatch"),
    )
    op.create_index("ix_cycles_dispatch_at", "cycles", ["dispatch_at"])
    op.create_index("ix_cycles_any_status", "cycles", ["status", "dispatch_at"])
    op.create_index("ix_cycles_status", "cycles", ["feeder", "status", "dispatch_at"])
    op.create_table(
        "results",
        sa.Column(
            "cycle", ROW_ID, sa.ForeignKey("cycles.id", ondelete="CASCADE"), primary_key=True
        ),
        sa.Column("agent", sa.String(64), primary_key=True),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_table(
        "loads",
        sa.Column("feeder", sa.String(64), primary_key=True),
        sa.Column("bus", sa.Text, primary_key=True),
        sa.Column("dispatch_at", sa.BigInteger, primary_key=True),
        sa.Column("p_kw", sa.Double, nullable=False),
        sa.Column("q_kvar", sa.Double, nullable=False),
        sa.Column("p_sigma_kw", sa.Double, nullable=False),
        sa.Column("q_sigma_kvar", sa.Double, nullable=False),
        sqlite_with_rowid=False,
    )
