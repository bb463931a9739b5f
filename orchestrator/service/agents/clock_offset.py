"""An agent's clock, as measured by round trips."""

from dataclasses import dataclass

from orchestrator.protocol.messages import Status


@dataclass(frozen=True)
class ClockOffset:
    """An agent's clock against the service's, with hard bounds.

    The bounds are on the instant, by the service's clock, when the agent's monotonic clock read
    zero. A poll cannot arrive before it is sent, nor its answer. So they are certain, however
    asymmetric the path.
    """

    earliest_at: float
    latest_at: float
    claimed_at: float
    """The same instant by the agent's own wall clock."""

    @classmethod
    def of(cls, status: Status, *, asked_at: float, answered_at: float) -> "ClockOffset":
        bounds = asked_at - status.received_s, answered_at - status.sent_s
        return cls(min(bounds), max(bounds), status.wall_zero_s)

    def narrowed_by(self, newer: "ClockOffset") -> "ClockOffset":
        earliest_at = max(self.earliest_at, newer.earliest_at)
        latest_at = min(self.latest_at, newer.latest_at)
        return (
            ClockOffset(earliest_at, latest_at, newer.claimed_at)
            if earliest_at <= latest_at
            else newer
        )

    @property
    def zero_at(self) -> float:
        """The agent's own word where it fits the bounds, since a disciplined clock beats them."""
        if self.earliest_at <= self.claimed_at <= self.latest_at:
            return self.claimed_at
        return (self.earliest_at + self.latest_at) / 2

    @property
    def error_s(self) -> float:
        return max(self.zero_at - self.earliest_at, self.latest_at - self.zero_at)

    @property
    def offset_s(self) -> float:
        """How far the agent's wall clock is ahead of the service's."""
        return self.claimed_at - (self.earliest_at + self.latest_at) / 2
