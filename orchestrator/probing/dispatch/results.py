"""What the dispatcher is told. Intervals hold 95%, and an inverter's output is positive."""

from datetime import datetime
from typing import Literal

from pydantic import ConfigDict, FiniteFloat, computed_field

from orchestrator.campaign.sections.envelope_rules import Sharing
from orchestrator.probing.estimation.results import Result

LimitKind = Literal["overvoltage", "undervoltage", "overload"]


class MeanPower(Result):
    """A consumption, as the mean over the dispatch period."""

    p_kw: float
    q_kvar: float
    p_sigma_kw: float
    q_sigma_kvar: float
    p_low_kw: float
    p_high_kw: float


class MeanLoad(MeanPower):
    bus: str


class Outlook(Result):
    """Every bus's consumption, metered or not, without the campaign's inverters."""

    valid_from: datetime
    valid_until: datetime
    probed: bool
    """False if this period's cycle gave no estimate, so that all rests on earlier knowledge."""
    measured_at: datetime | None
    """The time of the estimate that it starts from, if there is one."""
    loads: tuple[MeanLoad, ...]
    total: MeanPower
    """The sum of the loads, without the feeder's losses."""


class Limit(Result):
    kind: LimitKind
    element: str
    """A bus, or for an overload a line or transformer."""
    phase: str = ""

    def __str__(self) -> str:
        where = f"{self.element}.{self.phase}" if self.phase else self.element
        return f"{self.kind} {'of' if self.kind == 'overload' else 'at'} {where}"


class Breach(Limit):
    """A limit that is broken, or may be."""

    expected_pu: float
    """The voltage, or the current over its rating."""
    probability: float


class CsipAusLimits(Result):
    """An envelope in watts, under the names of CSIP-AUS.

    The first two bound a site, and the last two its inverter. Send both pairs: a site's limit
    alone lets the inverter give more than its envelope, by whatever the site consumes.
    """

    opModExpLimW: int
    opModImpLimW: int
    opModGenLimW: int
    opModLoadLimW: int


class Envelope(Result):
    """An inverter may give any active power from `-import_kw` to `export_kw`."""

    id: str
    export_kw: float
    import_kw: float
    export_bound_by: Limit | None = None
    """None where only the inverter's own rating does; likewise the next."""
    import_bound_by: Limit | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def csip_aus(self) -> CsipAusLimits:
        out_w, in_w = round(1e3 * self.export_kw), round(1e3 * self.import_kw)
        return CsipAusLimits(
            opModExpLimW=out_w, opModImpLimW=in_w, opModGenLimW=out_w, opModLoadLimW=in_w
        )


class Headroom(Result):
    """How far a bus's voltages stay from their limits with the inverters idle, less the margin."""

    bus: str
    rise_pu: float
    drop_pu: float


class Assurance(Result):
    """What the envelopes promise."""

    valid_from: datetime
    valid_until: datetime
    confidence: float
    sharing: Sharing
    risk: float
    """The chance of any broken limit at the envelopes' worst. Only `at_risk` lifts it further."""
    outside_limits: bool
    """The feeder is expected to break a limit even with every inverter idle."""
    at_risk: tuple[Breach, ...]
    """The likeliest of the limits that have no headroom to spare with every inverter idle."""
    summary: str


class Guidance(Result):
    """Advice for one dispatch period. gridprobe itself holds no setpoint beyond a probe."""

    outlook: Outlook | None = None
    envelopes: tuple[Envelope, ...] = ()
    assurance: Assurance | None = None
    """None if there are no envelopes; likewise `headroom` is then empty."""
    headroom: tuple[Headroom, ...] = ()
    guidance_problem: str | None = None
    """Why the outlook or the envelopes are missing."""


class InverterOutput(Result):
    """An inverter's own output, in total over its phases."""

    model_config = ConfigDict(extra="forbid", strict=True)

    p_kw: FiniteFloat
    q_kvar: FiniteFloat = 0.0


class ExpectedVoltage(Result):
    bus: str
    phase: str
    u_pu: float
    u_low_pu: float
    u_high_pu: float


class ExpectedLoading(Result):
    """The current in an element's fullest conductor, over its rating."""

    element: str
    loading_pu: float
    loading_low_pu: float
    loading_high_pu: float


class ExpectedFlow(Result):
    """The power into a line at its first bus, in total over its phases."""

    line: str
    p_kw: float
    q_kvar: float
    p_low_kw: float
    p_high_kw: float
    q_low_kvar: float
    q_high_kvar: float


class WhatIf(Result):
    """The feeder at any one moment of the period, with the inverters at `setpoints`."""

    valid_from: datetime
    valid_until: datetime
    setpoints: dict[str, InverterOutput]
    """Of every inverter: those that were not given stay at their nominal output."""
    within_limits: bool
    """At the campaign's confidence."""
    risk: float
    """The chance that any limit is broken."""
    breaches: tuple[Breach, ...]
    voltages: tuple[ExpectedVoltage, ...]
    flows: tuple[ExpectedFlow, ...]
    loadings: tuple[ExpectedLoading, ...]
