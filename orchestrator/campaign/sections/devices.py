"""The meters and inverters of a campaign."""

from typing import Annotated, Literal, Self

from pydantic import (
    NonNegativeFloat,
    PositiveFloat,
    StringConstraints,
    field_validator,
    model_validator,
)

from orchestrator.campaign.sections.base import Section

Identifier = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
"""Safe as one level of an MQTT topic and as a file name."""


class Meter(Section):
    """A device that reads the voltage of its bus, and a power there."""

    id: Identifier
    bus: str
    phases: tuple[Literal["a", "b", "c"], ...] = ()
    """The phases that it is connected to; by default, all of its bus."""
    reads: Literal["net", "output"] = "net"
    """The bus's net injection, or only its own generator's output, with no meter at the site."""
    line: str | None = None
    """It reads the flow from its bus into this line, and no injection."""
    scada: bool = False
    """It gives one value a cycle, at no known instant of the probe."""
    has_angle: bool | None = None
    """Whether it reads the voltage angle; by default, as the campaign's `data` says."""
    u_noise_pu: NonNegativeFloat | None = None
    """This device's own figure in place of the campaign's; likewise the next five."""
    theta_noise_deg: NonNegativeFloat | None = None
    power_noise_kw: NonNegativeFloat | None = None
    u_bias_pu: NonNegativeFloat | None = None
    theta_bias_deg: NonNegativeFloat | None = None
    power_gain: NonNegativeFloat | None = None
    u_resolution_pu: NonNegativeFloat = 0.0
    """The smallest step in its voltage readings."""
    power_resolution_kw: NonNegativeFloat = 0.0
    """The smallest step in its power readings."""
    response_s: NonNegativeFloat = 0.0
    """The time from a change of power until its readings have settled."""

    @field_validator("phases", mode="before")
    @classmethod
    def _as_letters(cls, phases: object) -> object:
        """A table's cell holds them as "ab", or "A, B"."""
        if isinstance(phases, str):
            return [letter for letter in phases.lower() if letter not in " ,;+-"]
        return phases

    @model_validator(mode="after")
    def _reads_one_thing(self) -> Self:
        if self.line is not None and self.reads == "output":
            raise ValueError("a device reads either a line or its own output; remove one key")
        if len(set(self.phases)) < len(self.phases):
            raise ValueError("a phase is listed twice in phases")
        return self

    @property
    def reads_net(self) -> bool:
        """Whether it meters its bus, whose load is then no unknown on its phases."""
        return self.reads == "net" and self.line is None


class Inverter(Meter):
    """A meter whose power can be stepped."""

    kind: Literal["battery", "pv"]
    kva: PositiveFloat
    """The rating, in total over its phases."""
    kwh: PositiveFloat | None = None
    """A battery's capacity."""

    @model_validator(mode="after")
    def _reads_its_own_steps(self) -> Self:
        if self.line is not None or self.scada:
            raise ValueError(
                "an inverter must read its own steps, so `line` and `scada` are for meters; "
                "list that sensor under meters"
            )
        return self
