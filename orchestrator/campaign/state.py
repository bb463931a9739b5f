"""What the utility knows about the feeder right now, beyond the feeder file."""

from pydantic import Field, PositiveFloat

from orchestrator.campaign.sections.base import Section


class Forecast(Section):
    """The expected consumption of one bus at 1 pu, summed over its phases."""

    p_kw: float
    q_kvar: float


class FeederState(Section):
    """The feeder's present taps, capacitors, switches and load forecast.

    Elements go by their names in the feeder file. Those left out keep the file's state.
    """

    taps: dict[str, PositiveFloat] = Field(default_factory=dict)
    """Per-unit ratio by transformer."""
    capacitors: dict[str, bool] = Field(default_factory=dict)
    """True when switched in."""
    switches: dict[str, bool] = Field(default_factory=dict)
    """True when closed."""
    forecast: dict[str, Forecast] = Field(default_factory=dict)
    """By bus; the centre of the prior."""
