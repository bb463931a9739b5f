"""What an inverter is rated for, and how full its battery is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.sunspec.settings import SunSpecSettings
from orchestrator.agent.drivers.sunspec.unit import Unit

SOURCES: Mapping[str, Sequence[tuple[int, str]]] = {
    "w": [(702, "WMax"), (702, "WMaxRtg"), (121, "WMax"), (120, "WRtg")],
    "va": [(702, "VAMax"), (702, "VAMaxRtg"), (121, "VAMax"), (120, "VARtg")],
    "inject": [(702, "VarMaxInj"), (702, "VarMaxInjRtg"), (121, "VArMaxQ1"), (120, "VArRtgQ1")],
    "absorb": [(702, "VarMaxAbs"), (702, "VarMaxAbsRtg"), (121, "VArMaxQ4"), (120, "VArRtgQ4")],
    "charge": [(702, "WChaRteMax"), (702, "WChaRteMaxRtg"), (124, "WChaMax"), (120, "MaxChaRte")],
    "discharge": [(702, "WDisChaRteMax"), (702, "WDisChaRteMaxRtg"), (120, "MaxDisChaRte")],
    "charged_pct": [(713, "SoC"), (124, "ChaState")],
    "grid_charging": [(124, "ChaGriSet")],
}
"""The first point that is implemented counts, so a setting comes before the nameplate."""


@dataclass(frozen=True)
class Ratings:
    """All are magnitudes."""

    kw: float
    kva: float
    inject_kvar: float
    absorb_kvar: float
    charge_kw: float
    discharge_kw: float
    state_of_charge: float | None
    charges_from_grid: bool


async def read_ratings(unit: Unit, settings: SunSpecSettings) -> Ratings:
    found = await _first_implemented(unit)

    def kilo(given: float | None, key: str, default: float) -> float:
        return given if given is not None else found[key] / 1000 if key in found else default

    kw = kilo(settings.rated_kw, "w", 0.0)
    if not kw:
        raise DeviceError(f"{unit.name} states no rating in model 702 or 120. Set `rated_kw`")
    return Ratings(
        kw=kw,
        kva=kilo(settings.rated_kva, "va", kw),
        inject_kvar=kilo(settings.rated_kvar, "inject", 0.0),
        absorb_kvar=kilo(settings.rated_kvar, "absorb", 0.0),
        charge_kw=kilo(None, "charge", kw),
        discharge_kw=kilo(None, "discharge", kw),
        state_of_charge=min(found["charged_pct"] / 100, 1.0) if "charged_pct" in found else None,
        charges_from_grid=found.get("grid_charging") != 0,
    )


async def _first_implemented(unit: Unit) -> dict[str, float]:
    blocks = await unit.read_each(point for sources in SOURCES.values() for point in sources)
    return {
        key: abs(value)  # absorption is negative in 120 and unsigned in 702
        for key, sources in SOURCES.items()
        for model, name in reversed(sources)
        if (value := blocks[model][name]) is not None
    }
