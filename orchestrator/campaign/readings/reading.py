"""What one device measured on one phase in one slot."""

from dataclasses import dataclass

ReadingKey = tuple[int, str, str, str]


@dataclass(frozen=True, slots=True)
class Reading:
    """One device's measurement of one phase in one slot.

    Power is what the device reads: as a rule the net injection at the bus, which is negative at a
    load. `phase` is empty on a balanced feeder. None marks a value that was not measured.
    """

    slot: int
    bus: str
    phase: str
    u_pu: float | None
    theta_deg: float | None
    p_kw: float | None
    q_kvar: float | None
    device: str | None = None
    """The id, which may be left out where only one device reads this bus and phase."""

    @property
    def key(self) -> ReadingKey:
        """What no two readings of a cycle share."""
        return self.slot, self.bus, self.phase, self.device or ""
