"""What an inverter is rated for, and how full its battery is."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from orchestrator.agent.driver import DeviceError
from orchestrator.agent.drivers.der.points import Points
from orchestrator.agent.drivers.der.settings import DeviceSettings

Rating = Literal[
    "w", "va", "inject_var", "absorb_var", "charge_w", "discharge_w", "charged_pct", "grid_charging"
]
RatingPoints = Mapping[Rating, Sequence[str]]
"""The first point that is given counts, so a setting comes before the nameplate."""

STATES = ("charged_pct", "grid_charging")
"""For these a zero is a value. In any other it means "not given"."""


@dataclass(frozen=True)
class Ratings:
    """An inverter's ratings, all as magnitudes, and its state of charge."""

    kw: float
    kva: float
    inject_kvar: float
    absorb_kvar: float
    charge_kw: float
    discharge_kw: float
    state_of_charge: float | None
    charges_from_grid: bool


async def read_ratings(points: Points, sources: RatingPoints, settings: DeviceSettings) -> Ratings:
    snapshot = await points.read(name for names in sources.values() for name in names)
    found = {
        key: abs(value)  # absorption is negative in some maps and unsigned in others
        for key, names in sources.items()
        for name in reversed(names)
        if (value := snapshot[name]) is not None and (value or key in STATES)
    }

    def kilo(given: float | None, key: Rating, default: float) -> float:
        return given if given is not None else found[key] / 1000 if key in found else default

    kw = kilo(settings.rated_kw, "w", 0.0)
    if not kw:
        raise DeviceError(f"{points.name} states no rating. Set `rated_kw`")
    return Ratings(
        kw=kw,
        kva=kilo(settings.rated_kva, "va", kw),
        inject_kvar=kilo(settings.rated_kvar, "inject_var", 0.0),
        absorb_kvar=kilo(settings.rated_kvar, "absorb_var", 0.0),
        charge_kw=kilo(None, "charge_w", kw),
        discharge_kw=kilo(None, "discharge_w", kw),
        state_of_charge=min(found["charged_pct"] / 100, 1.0) if "charged_pct" in found else None,
        charges_from_grid=found.get("grid_charging") != 0,
    )
