"""The meters and inverters of a campaign."""

from typing import Annotated, Literal

from pydantic import NonNegativeFloat, PositiveFloat, StringConstraints

from orchestrator.campaign.base import Section

Identifier = Annotated[str, StringConstraints(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
"""Safe as one level of an MQTT topic and as a file name."""


class Meter(Section):
    """A device that measures all phases of its bus."""

    id: Identifier
    bus: str
    has_angle: bool | None = None
    """Whether it reads the voltage angle; by default, as the campaign's `data` says."""
    u_noise_pu: NonNegativeFloat | None = None
    """This device's own figure in place of the campaign's; likewise the next three."""
    theta_noise_deg: NonNegativeFloat | None = None
    power_noise_kw: NonNegativeFloat | None = None
    u_bias_pu: NonNegativeFloat | None = None
    u_resolution_pu: NonNegativeFloat = 0.0
    """The smallest step in its voltage readings."""
    power_resolution_kw: NonNegativeFloat = 0.0
    """The smallest step in its power readings."""
    response_s: NonNegativeFloat = 0.0
    """The time from a change of power until its readings have settled."""


class Inverter(Meter):
    """A meter whose power can be stepped."""

    kind: Literal["battery", "pv"]
    kva: PositiveFloat
    """The rating, in total over the bus's phases."""
    kwh: PositiveFloat | None = None
    """A battery's capacity."""
