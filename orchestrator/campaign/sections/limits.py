"""What a probe may do to the feeder, and over which conditions that must hold."""

from typing import Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from orchestrator.campaign.sections.base import Section


class Limits(Section):
    """What a probe may do to the feeder's voltages and currents."""

    u_min_pu: PositiveFloat = 0.95
    u_max_pu: PositiveFloat = 1.05
    u_margin_pu: float = Field(default=0.005, ge=0, le=0.05)
    """How far a probe may push a voltage that is outside its limits, or this close to them."""
    never_further_out: bool = True
    """With live voltages, plan no move towards a limit that a voltage may already have passed."""
    u_step_pu: PositiveFloat = 0.02
    """The largest change of any voltage at a change of slot, or at an abort."""
    rating_margin: float = Field(default=0.05, ge=0, le=0.5)
    """As `u_margin_pu`, for currents: a share of the line's or transformer's rating."""
    interval_s: PositiveFloat = 20.0
    """The longest that all slots together may last."""
    load_range: NonNegativeFloat = 0.5
    """The limits hold for any p and q this far from the expected load, as a share of its kVA."""
    model_sigmas: float = Field(default=2.0, ge=0, le=6)
    """And for line, source and load exponent errors of this many standard deviations."""
    min_gain: float = Field(default=0.0, ge=0, lt=1)
    """Shrink or skip a probe where that forgoes less than this share of the expected error."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.u_min_pu >= self.u_max_pu:
            raise ValueError(
                f"u_min_pu ({self.u_min_pu}) must be below u_max_pu ({self.u_max_pu}); "
                "both are per unit, such as 0.95 and 1.05"
            )
        return self
