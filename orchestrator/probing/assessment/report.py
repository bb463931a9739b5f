"""What `check` says about a placement. Every sigma is one standard deviation."""

from typing import Literal

from orchestrator.probing.design.plan import Plan
from orchestrator.probing.estimation.results import Result


class Match(Result):
    """An unmetered node and the metered neighbours that answer for it. Nodes read `bus.phase`."""

    unmetered: str
    metered: tuple[str, ...]
    part: int
    """Its part of the partition, from 1: the pair of slots that it is given."""


class Bottleneck(Result):
    """Unmetered nodes with too few metered neighbours between them."""

    unmetered: tuple[str, ...]
    metered: tuple[str, ...]


class Certificate(Result):
    """The paper's sufficient condition for a Jacobian of full generic rank."""

    holds: bool
    min_slots: int | None
    """The least of 1, 2, 4, 6, ... that is certified; None if no count is."""
    slots: int
    number: Literal[1, 2, 3, 4]
    """The theorem that applies to these slots and devices."""
    matching: tuple[Match, ...]
    """The witness; where the certificate fails, as many nodes as can be matched."""
    bottlenecks: tuple[Bottleneck, ...]


class HiddenGroup(Result):
    """Buses whose loads can be traded against each other without changing any reading."""

    buses: tuple[str, ...]
    sum_is_seen: bool


class Rank(Result):
    """The numerical rank of the readings' Jacobian with respect to the loads."""

    rank: int
    unknowns: int
    weakest: float
    """The least singular value over the largest, with voltages scaled to weigh as powers do."""
    hidden: tuple[HiddenGroup, ...]
    exact: bool = True
    """If false, `rank` is an upper bound from the topology, and more loads may be hidden."""

    @property
    def full(self) -> bool:
        return self.rank == self.unknowns


class Sigma(Result):
    p_kw: float
    q_kvar: float


class LoadAccuracy(Result):
    """How well one bus's load will be known. A sigma is None where nothing bounds it."""

    bus: str
    kva: float
    prior: Sigma | None
    unprobed: Sigma | None
    """From as many slots of readings with no inverter moving."""
    probed: Sigma | None
    support: Literal["readings", "both", "prior", "nothing"]


class Accuracy(Result):
    """The root mean square of the sigmas over all unmetered buses, p and q alike."""

    prior_kw: float | None
    unprobed_kw: float | None
    probed_kw: float | None
    probing_helps: bool


class LoadErrors(Result):
    """RMS errors of p over the unmetered buses and a day, each as a share of its bus's mean."""

    allocation: float
    """Of the usual loads, scaled to a known total: what a utility does without gridprobe."""
    unprobed: float
    probed: float


class AccuracyForecast(Result):
    """The errors that the estimator's own model expects, once it has learned for `after_days`."""

    error: float
    """What a backtest is expected to score: `probed`, with history if there is one."""
    after_days: float
    has_history: bool
    """If false, the loads' spread in `with_history` too is a default, not this feeder's."""
    without_history: LoadErrors
    with_history: LoadErrors
    filed_response_error: float | None
    """RMS relative error of the inverters' voltage responses, by the feeder file."""
    probed_response_error: float | None
    summary: str = ""
    """The same in plain words, with how rough it is."""


class CheckReport(Result):
    """What a placement of devices can learn, in one cycle and over some days."""

    identifiable: bool
    """The Jacobian has full rank at the planned probes."""
    runnable: bool
    """A cycle is worth running: identifiable, or backed by a prior in a campaign not `strict`."""
    summary: str
    """The verdict in plain words, which is also the reason for a skipped cycle."""
    theorem: Certificate
    rank: Rank
    held_back_by_limits: bool
    """Not identifiable, though it would be if the inverters could use their whole ratings."""
    accuracy: Accuracy
    loads: tuple[LoadAccuracy, ...]
    plan: Plan
    forecast: AccuracyForecast | None = None
    """None for a stated model, whose loads teach nothing from one cycle to the next."""
