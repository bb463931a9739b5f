"""How makes differ. None of these figures has been tried on a physical device."""

from typing import Annotated

from pydantic import Field, NonNegativeFloat, PositiveFloat

from orchestrator.agent.drivers.plugin import Settings


class Quirks(Settings):
    port: int = 502
    unit: int = 1
    timeout_s: PositiveFloat = 2.0
    """For one Modbus request."""
    read_back_s: NonNegativeFloat = 0.5
    """How long a written value may take to show."""
    toggle_enable: bool = False
    """A new setpoint takes effect only when its enable point goes off and on again."""
    stored_points: frozenset[str] = frozenset()
    """Kept in flash, so never written. A control that needs one is used only if it is set right."""
    min_limit_pct: Annotated[float, Field(ge=0, le=100)] = 1.0
    """The deepest curtailment. At 0 some inverters go to standby."""
    reactive_reversed: bool = False
    """The inverter takes and reports injected reactive power as negative."""
    suspend_reactive_modes: bool = False
    """Volt-var or a fixed power factor would override a setpoint, so switch it off for a probe."""

    @property
    def reactive_sign(self) -> int:
        return -1 if self.reactive_reversed else 1


BY_MAKE = {
    "fronius": Quirks(toggle_enable=True, timeout_s=3.0, read_back_s=2.0),
    "kostal": Quirks(port=1502, unit=71),
    "sma": Quirks(
        unit=126,
        read_back_s=10.0,
        stored_points=frozenset(
            {"WMaxLim_Ena", "VArPct_Ena", "VArPct_Mod", "StorCtl_Mod", "ModEna"}
            | {
                f"{control}_{time}"
                for control in ("WMaxLimPct", "VArPct", "InOutWRte")
                for time in ("RvrtTms", "WinTms", "RmpTms")
            }
        ),
    ),
    # Its one connection and its changing scale factors are allowed for on every make.
    "solaredge": Quirks(),
}


def quirks_of(manufacturer: str, overrides: Quirks) -> Quirks:
    """Those of the make that `manufacturer` begins with, under the user's own."""
    words = manufacturer.lower().split()
    known = BY_MAKE.get(words[0] if words else "", Quirks())
    return known.model_copy(
        update={key: getattr(overrides, key) for key in overrides.model_fields_set}
    )
