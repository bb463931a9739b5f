"""What an agent will do at most, whatever a plan says."""

import math
from typing import Self

from pydantic import BaseModel, ConfigDict, NonNegativeFloat, PositiveFloat, model_validator

from orchestrator.protocol.messages import Capability, PhaseValues, Setpoint

ROUNDING = 1 + 1e-6


class AgentLimits(BaseModel):
    """The limits in the agent's own file, which no message can change."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )

    kva: NonNegativeFloat = 0.0
    """The largest apparent power that it may be set to. Zero makes the agent a meter."""
    max_charge_kw: NonNegativeFloat | None = None
    """The most that it may draw: 0 for PV. By default, the rating."""
    u_min_pu: PositiveFloat = 0.88
    """A voltage outside these two ends a probe. They default to IEEE 1547's continuous range."""
    u_max_pu: PositiveFloat = 1.10
    max_probe_s: PositiveFloat = 120.0
    min_rest_s: NonNegativeFloat = 60.0
    """From the end of one probe to the start of the next."""
    max_nominal_shift: PositiveFloat = 0.2
    """How far its own output may have moved since a plan was made, as a share of `kva`."""
    watch_every_s: PositiveFloat = 0.2
    """How often the voltage is read during a probe."""
    device_timeout_s: PositiveFloat = 5.0

    @model_validator(mode="after")
    def _band_is_not_empty(self) -> Self:
        if self.u_min_pu >= self.u_max_pu:
            raise ValueError("u_min_pu must be below u_max_pu")
        return self

    def allows(self, setpoint: Setpoint) -> bool:
        max_charge_kw = self.kva if self.max_charge_kw is None else self.max_charge_kw
        return math.hypot(
            setpoint.p_kw, setpoint.q_kvar
        ) <= self.kva * ROUNDING and -setpoint.p_kw <= max_charge_kw + self.kva * (ROUNDING - 1)

    def narrow(self, capability: Capability) -> Capability:
        """The part of a device's capability that these limits allow."""
        kva = min(capability.kva, self.kva)
        floor_kw = -kva if self.max_charge_kw is None else -self.max_charge_kw
        p_min_kw = min(max(capability.p_min_kw, floor_kw), capability.p_max_kw)
        return capability.model_copy(update={"kva": kva, "p_min_kw": p_min_kw})

    def excursion(self, phases: tuple[PhaseValues, ...]) -> str | None:
        """Which voltage is outside the limits, if any."""
        for values in phases:
            if values.u_pu is not None and not self.u_min_pu <= values.u_pu <= self.u_max_pu:
                where = f" on phase {values.phase}" if values.phase else ""
                return (
                    f"voltage {values.u_pu:.4f} pu{where} is outside "
                    f"{self.u_min_pu:g} to {self.u_max_pu:g} pu"
                )
        return None
