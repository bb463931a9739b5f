"""What a probe may do to the feeder."""

from pydantic import PositiveFloat

from orchestrator.campaign.base import Section


class Limits(Section):
    u_min_pu: PositiveFloat = 0.95
    u_max_pu: PositiveFloat = 1.05
    interval_s: PositiveFloat = 20.0
    """The longest that all slots together may last."""
