"""What an inverter can do right now."""

import math
from dataclasses import dataclass

from orchestrator.campaign.sections.devices import Inverter

ASSUMED_SUN = 0.7
"""A PV inverter's output as a share of its rating, when no agent has reported one."""


@dataclass(frozen=True, kw_only=True)
class Capability:
    """Powers are the inverter's own output, generation positive, in total over its phases.

    The planner also applies the campaign's rating and kind, whatever is reported here: PV never
    goes above its present output or below zero.
    """

    kva: float
    p_kw: float = 0.0
    """The nominal output, which the inverter holds when it is not probing; likewise `q_kvar`."""
    q_kvar: float = 0.0
    p_min_kw: float = -math.inf
    p_max_kw: float = math.inf
    q_min_kvar: float = -math.inf
    q_max_kvar: float = math.inf
    discharge_kwh: float = math.inf
    """What a battery can give before its lowest allowed state of charge."""
    charge_kwh: float = math.inf
    """What a battery can take before its highest."""
    response_s: float = 0.0
    """The longer of this and the campaign's figure counts."""
    u_pu: tuple[float, ...] = ()
    """The voltages that it reads now, one for each phase in order; empty if unknown."""

    @property
    def is_sound(self) -> bool:
        """False for figures that no inverter could have, which count as no report at all."""
        amounts = self.kva, self.discharge_kwh, self.charge_kwh, self.response_s
        bounds = self.p_min_kw, self.p_max_kw, self.q_min_kvar, self.q_max_kvar
        return (
            math.isfinite(self.p_kw + self.q_kvar)
            and all(amount >= 0 for amount in amounts)
            and not any(map(math.isnan, bounds))
        )


def assumed_capability(inverter: Inverter) -> Capability:
    """For planning without agents: an idle, half-full battery, or PV on a fair day."""
    if inverter.kind == "pv":
        return Capability(kva=inverter.kva, p_kw=ASSUMED_SUN * inverter.kva)
    half_kwh = math.inf if inverter.kwh is None else inverter.kwh / 2
    return Capability(kva=inverter.kva, discharge_kwh=half_kwh, charge_kwh=half_kwh)
