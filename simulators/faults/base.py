"""What every fault has: when it strikes, for how long, and whom."""

from typing import Self

from pydantic import NonNegativeFloat, PositiveFloat, model_validator

from orchestrator.campaign.sections.base import Section


class Fault(Section):
    at_s: NonNegativeFloat = 0.0
    """Counted from the start of the simulation."""
    for_s: PositiveFloat | None = None
    """By default, for good."""
    every_s: PositiveFloat | None = None
    """Strike again at this interval."""
    agent: str | None = None
    """The device's id; by default, every device."""

    @model_validator(mode="after")
    def _ends_before_it_repeats(self) -> Self:
        if self.every_s is not None and (self.for_s is None or self.for_s > self.every_s):
            raise ValueError("a fault with every_s needs a for_s that is no longer")
        return self
