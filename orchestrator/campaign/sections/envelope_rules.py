"""How the feeder's headroom is turned into operating envelopes."""

from typing import Literal

from pydantic import Field

from orchestrator.campaign.sections.base import Section

Sharing = Literal["equal", "total"]


class EnvelopeRules(Section):
    confidence: float = Field(default=0.95, ge=0.5, le=0.99)
    """The chance that no limit is broken anywhere, at any one moment of the period."""
    sharing: Sharing = "equal"
    """Equal shares of each inverter's rating, or the greatest total."""
    source_change_pu: float | None = Field(default=None, ge=0, le=0.05)
    """The least standard deviation of the source voltage's change within an hour.

    The cycles show how far it really changes. With none given, that alone counts, from 0.005.
    """
