"""When and how the service runs a campaign's cycles."""

from pydantic import PositiveFloat

from orchestrator.campaign.base import Section


class Operation(Section):
    dispatch_every_min: PositiveFloat = 20.0
    """Dispatches fall on multiples of this, in UTC."""
    lead_s: PositiveFloat | None = None
    """How long before each dispatch its cycle starts."""
