"""A regulator's voltage relay, as the feeder file sets it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Relay:
    """It steps the tap whenever `|v + compensator * i|` leaves the band around its target.

    Here v is the voltage across two conductors of the tapped winding, and i the current into the
    first. All is per unit of that conductor's base.
    """

    across: tuple[int, ...]  # positions in the tap changer's `conductors`; just one, to ground
    target_pu: float
    bandwidth_pu: float
    compensator: complex = 0j  # the line drop compensator's R + jX
