"""What an estimate says. Consumption is positive, and every sigma is one standard deviation."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class Result(BaseModel):
    model_config = ConfigDict(frozen=True)


class Power(Result):
    """A consumption, as the mean over the slots."""

    p_kw: float
    q_kvar: float
    p_sigma_kw: float
    q_sigma_kvar: float
    data_share: float
    """The share of the prior's variance that the readings removed: 0 is the prior alone."""


class PhaseLoad(Power):
    phase: str
    """The connection: `a` to ground or neutral, `ab` between phases, empty when balanced."""


class BusLoad(Power):
    bus: str
    support: Literal["readings", "both", "prior"]
    phases: tuple[PhaseLoad, ...]


class GroupLoad(Power):
    """Buses whose sum is known much better than their parts."""

    buses: tuple[str, ...]


class Voltage(Result):
    bus: str
    phase: str
    u_pu: float
    u_sigma_pu: float
    theta_deg: float


class Injection(Result):
    """The fitted net injection at a metered bus and phase, as the mean over the slots."""

    bus: str
    phase: str
    p_kw: float
    q_kvar: float


class Control(Result):
    """A tap ratio, or the state of a capacitor or switch (1 is closed), that was not given."""

    kind: Literal["tap", "capacitor", "switch"]
    name: str
    value: float
    sigma: float


class Finding(Result):
    """Data that was dropped, or a part of the model that the readings contradict."""

    kind: Literal["sensor", "slot", "line", "switch", "phase", "calibration"]
    subject: str
    """The device id, slot number or element name."""
    message: str


class Exponent(Result):
    """The feeder's overall k in p = p0 * u**k, which is its CVR factor; likewise for q."""

    p: float
    q: float
    p_sigma: float
    q_sigma: float


class FitQuality(Result):
    converged: bool
    iterations: int
    chi_square: float
    degrees_of_freedom: int
    p_value: float


class Estimate(Result):
    """Nothing here may be published as good unless `good` is true; `reason` says why not."""

    good: bool
    reason: str | None = None
    loads: tuple[BusLoad, ...] = ()
    total: Power | None = None
    """All unmetered loads together."""
    groups: tuple[GroupLoad, ...] = ()
    voltages: tuple[Voltage, ...] = ()
    """At the mean of the slots' injections."""
    injections: tuple[Injection, ...] = ()
    source_scale: float = 1.0
    """The source voltage over the feeder file's."""
    line_scales: dict[str, tuple[float, float]] = {}
    """Each line's fitted resistance and reactance over the feeder file's, where they differ."""
    controls: tuple[Control, ...] = ()
    exponent: Exponent | None = None
    findings: tuple[Finding, ...] = ()
    fit: FitQuality | None = None
