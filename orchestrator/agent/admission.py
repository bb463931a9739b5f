"""Whether an agent may take a plan."""

from collections import deque
from dataclasses import dataclass, field

from orchestrator.agent.limits import AgentLimits
from orchestrator.protocol.clock import monotonic
from orchestrator.protocol.messages import Plan, Refusal

MAX_NOTICE_S = 600.0
REMEMBERED_CYCLES = 256  # an older plan has long expired

Objection = tuple[Refusal, str]


@dataclass
class Admission:
    """The agent's limits, and what it remembers in order to hold plans to them."""

    limits: AgentLimits
    boot_id: str
    rested_s: float = float("-inf")
    """When the next probe may start, on the monotonic clock."""
    closed_cycles: deque[str] = field(default_factory=lambda: deque(maxlen=REMEMBERED_CYCLES))

    def rest_after(self, end_s: float) -> None:
        self.rested_s = end_s + self.limits.min_rest_s

    def objection(self, plan: Plan, *, epoch: int, busy: bool) -> Objection | None:
        return (
            self._to_origin(plan, epoch)
            or self._to_content(plan)
            or self._to_timing(plan, busy=busy)
        )

    def _to_origin(self, plan: Plan, epoch: int) -> Objection | None:
        if plan.cycle_id in self.closed_cycles:
            return "repeated", "this cycle was already run or called off"
        if plan.epoch < epoch:
            return "deposed", f"its owner's epoch {plan.epoch} was succeeded by {epoch}"
        if plan.boot_id != self.boot_id:
            return "restarted", "the plan was made for an earlier run of this agent"
        return None

    def _to_content(self, plan: Plan) -> Objection | None:
        if len(plan.setpoints) not in (0, plan.slots):
            return "malformed", f"{len(plan.setpoints)} setpoints for {plan.slots} slots"
        if plan.sample_after_s >= plan.slot_s:
            return "malformed", "the sample falls outside its slot"
        if plan.duration_s > self.limits.max_probe_s:
            return "too_long", f"{plan.duration_s:g} s, over {self.limits.max_probe_s:g} s"
        for slot, setpoint in enumerate(plan.setpoints, start=1):
            if not (self.limits.kva and self.limits.allows(setpoint)):
                asked = f"{setpoint.p_kw:g} kW and {setpoint.q_kvar:g} kvar"
                return "over_rating", f"slot {slot} asks {asked} of {self.limits.kva:g} kVA"
        return None

    def _to_timing(self, plan: Plan, *, busy: bool) -> Objection | None:
        start_s = plan.start_at - plan.clock_zero_at
        notice_s = start_s - monotonic()
        if notice_s <= 0:
            return "expired", f"it was to start {-notice_s:.3f} s ago"
        if notice_s > MAX_NOTICE_S:
            return "malformed", f"it starts in {notice_s:.0f} s, over {MAX_NOTICE_S:g} s ahead"
        if busy:
            return "overlapping", "another plan is armed or running"
        if plan.setpoints and start_s < self.rested_s:
            return "resting", f"it starts {self.rested_s - start_s:.1f} s before the rest is over"
        return None
