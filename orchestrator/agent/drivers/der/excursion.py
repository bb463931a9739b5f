"""What a probe asks of one control, and whether the inverter's own output bears it out."""

from pydantic import BaseModel

from orchestrator.agent.drivers.der.controls import ACCURACY_SHARE
from orchestrator.agent.drivers.provable import Axis

GROSS_MISS_SHARE = 0.25
LEAST_TOLERANCE_SHARE = 0.01
MOST_MISSES = 3


class Excursion(BaseModel):
    """One control's departure from nominal in a probe, beside the output that was seen.

    Powers are in kW or kvar. It is saved with the settings, so that a restart can check too.
    """

    point: str
    axis: Axis
    rating_kva: float
    kilo_per_unit: float
    """Turns the point's value into a power, for when only the device knows the last setpoint."""
    before: float
    """The output before the probe."""
    restored_to: float
    """The power that the point is set to afterwards, though the control may then be off."""
    asked: list[float] = []
    seen: float = 0.0
    """The latest output during the probe."""
    is_missing: bool = False
    """Whether that was far from its setpoint."""
    misses: int = 0

    def miss(self, output: float, *, settled: bool) -> str | None:
        """Note the output under the latest setpoint. Say why, if the probe must end.

        One small miss may be a slow reading. A gross one, or several, mean that the inverter is
        somewhere that no plan was proved safe for.
        """
        *earlier, asked = self.before, *self.asked
        previous = next((value for value in reversed(earlier) if value != asked), asked)
        error = abs(output - asked)
        if self.axis == "limit" and self._accuracy < output < asked:
            error = 0.0  # a cloud
        tolerance = max(self._accuracy, abs(asked - self.before) / 2, abs(asked - previous) / 4)
        is_second = self.is_missing
        self.seen, self.is_missing = output, error > tolerance
        if not (self.is_missing and (settled or self.has_strayed)):
            return None
        self.misses += 1
        is_gross = error > GROSS_MISS_SHARE * self.rating_kva or self.has_strayed
        if is_gross or is_second or self.misses >= MOST_MISSES:
            return f"{self.point} asked for {asked:.4g} {self._unit} and got {output:.4g}"
        return None

    @property
    def has_strayed(self) -> bool:
        """Whether the output went where no setpoint lay, which no delay explains."""
        span = self.before, *self.asked
        beyond = max(min(span) - self.seen, self.seen - max(span))
        return self.axis != "limit" and beyond > max(self._accuracy, (max(span) - min(span)) / 2)

    def discrepancy(self, output: float, *, settled: bool) -> str | None:
        """Why this output, after the probe, does not show the behaviour from before it.

        Sunlight and a site's load move on. So once it has settled any other output will do,
        except at a level where our own writes could be holding it.
        """
        moved = abs(self.asked[-1] - self.before) if self.asked else 0.0
        tolerance = self._accuracy
        if moved / 2 >= LEAST_TOLERANCE_SHARE * self.rating_kva:
            tolerance = min(tolerance, moved / 2)
        if abs(output - self.before) <= tolerance or (
            self.axis == "limit" and output > self.before
        ):
            return None
        levels = [0.0, self.restored_to, *self.asked[-1:]]
        if self.is_missing:
            levels.append(self.seen)
        if settled and all(abs(output - level) > tolerance for level in levels):
            return None
        return f"it gives {output:.4g} {self._unit}, where it gave {self.before:.4g} before"

    @property
    def _accuracy(self) -> float:
        return ACCURACY_SHARE * self.rating_kva

    @property
    def _unit(self) -> str:
        return "kvar" if self.axis == "reactive" else "kW"
