"""What commissioning needs of a driver in order to prove its controls one by one."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, Literal, Protocol, runtime_checkable

from pydantic import BaseModel

from orchestrator.protocol.messages import Setpoint

Axis = Literal["limit", "active", "reactive"]
"""What a control sets: a ceiling on PV, a battery's power, or reactive power."""


def along(axis: Axis, setpoint: Setpoint) -> float:
    return setpoint.q_kvar if axis == "reactive" else setpoint.p_kw


@dataclass(frozen=True)
class Candidate:
    """A control that the device claims to have, and that nothing known rules out."""

    name: str
    axis: Axis
    kva: float
    nominal: Setpoint
    reach: tuple[float, float]
    """The least and the most that it can be asked for, in kW or kvar."""
    has_timer: bool
    needs_timer: bool
    has_meter: bool
    """Whether a meter reads the site, apart from the inverter's own reading."""


class Proof(BaseModel, frozen=True):
    """What one control was seen to do."""

    signs: tuple[int, ...] = ()
    """Of the setpoints that the inverter followed: 1 for generation, -1 for consumption."""
    timer_reverts: bool | None = None
    """None if it has no timer to try."""
    response_s: float | None = None
    fault: str | None = None
    """What went wrong with any other sign, and what to do."""

    def obstacle(self, *, needs_timer: bool) -> str | None:
        if not self.signs:
            return self.fault or "it was not tested"
        if needs_timer and not self.timer_reverts:
            return (
                "its revert timer did not bring the output back, so a probe would outlive a dead "
                "agent. Ask the maker for a firmware that does, or see `allow_no_revert_timer`"
            )
        return None

    def summary(self) -> str:
        ways = " and ".join("positive" if sign > 0 else "negative" for sign in self.signs)
        timer = "its timer reverts" if self.timer_reverts else "NO TIMER REVERTS IT"
        return "; ".join(filter(None, [f"usable: follows {ways} setpoints", timer, self.fault]))


@runtime_checkable
class Provable(Protocol):
    """A driver whose controls can be stepped one at a time, for commissioning."""

    async def candidates(self) -> Sequence[Candidate]:
        """In order of preference."""

    async def hold(self, control: str, setpoint: Setpoint, *, revert_after_s: float) -> float:
        """Set this control alone, until `restore`. Gives the kW or kvar as it was rounded."""

    async def output(self) -> Setpoint | None:
        """The inverter's own reading of its power, if it has one."""

    def reversal(self, points: Set[str]) -> dict[str, Any]:
        """The keys of the `device` section that flip these controls, `p_kw` or `q_kvar`."""

    async def keep(self, proofs: Mapping[str, Proof]) -> None:
        """From now on, offer only what these prove."""

    async def describe_controls(self) -> Mapping[str, str]:
        """Whether each can be used, or why not."""
