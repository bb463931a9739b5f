"""How well each load will be known: from its prior, from readings alone, and with probing."""

from collections.abc import Sequence

import numpy as np

from orchestrator.grid.feeder import ComplexArray
from orchestrator.probing.assessment.report import Accuracy, LoadAccuracy, Sigma
from orchestrator.probing.estimation.expected import Expectation, expect
from orchestrator.probing.estimation.loads import prior_variances, unmetered_loads
from orchestrator.probing.estimation.results import BusLoad
from orchestrator.probing.situation import Situation

WORTHWHILE = 0.05
"""Probing helps when it takes at least this share off the error."""


def expected_accuracy(
    situation: Situation, outputs_kva: ComplexArray
) -> tuple[Accuracy, tuple[LoadAccuracy, ...]]:
    """`outputs_kva` is by slot and inverter of the campaign."""
    has_prior = situation.campaign.uncertainty.load_prior is not None
    still = expect(situation, situation.nominal_kva[None], repeats=len(outputs_kva))
    unprobed = _bus_loads(still)
    moves = (outputs_kva != situation.nominal_kva).any()
    probed = _bus_loads(expect(situation, outputs_kva)) if moves else unprobed
    priors, sizes_kva = _priors(still)

    def sigma(load: BusLoad) -> Sigma | None:
        bounded = has_prior or load.support == "readings"
        return Sigma(p_kw=load.p_sigma_kw, q_kvar=load.q_sigma_kvar) if bounded else None

    loads = tuple(
        LoadAccuracy(
            bus=after.bus,
            kva=sizes_kva[after.bus],
            prior=priors[after.bus] if has_prior else None,
            unprobed=sigma(before),
            probed=sigma(after),
            support=after.support if sigma(after) else "nothing",
        )
        for before, after in zip(unprobed, probed, strict=True)
    )
    before_kw, after_kw = (
        np.linalg.norm([(load.p_sigma_kw, load.q_sigma_kvar) for load in each])
        for each in (unprobed, probed)
    )
    accuracy = Accuracy(
        prior_kw=_root_mean_square([load.prior for load in loads]),
        unprobed_kw=_root_mean_square([load.unprobed for load in loads]),
        probed_kw=_root_mean_square([load.probed for load in loads]),
        probing_helps=bool(after_kw < (1 - WORTHWHILE) * before_kw),
    )
    return accuracy, loads


def _bus_loads(expected: Expectation) -> tuple[BusLoad, ...]:
    return unmetered_loads(expected.model, expected.linear, expected.flow, expected.errors())[0]


def _priors(still: Expectation) -> tuple[dict[str, Sigma], dict[str, float]]:
    """The prior's sigma and the size in kVA, by bus."""
    model, placement = still.model, still.model.placement
    buses, bus_of = np.unique(
        [port.bus for port in placement.connections.ports], return_inverse=True
    )
    p_kw, q_kvar = np.sqrt(
        prior_variances(
            model, still.linear, [np.flatnonzero(bus_of == i) for i in range(len(buses))]
        )
    )
    sizes_kva = np.bincount(bus_of[: len(placement.loads)], model.loads.size_kva, len(buses))
    sigmas = [Sigma(p_kw=p, q_kvar=q) for p, q in zip(p_kw, q_kvar, strict=True)]
    return dict(zip(buses, sigmas, strict=True)), dict(zip(buses, sizes_kva, strict=True))


def _root_mean_square(sigmas: Sequence[Sigma | None]) -> float | None:
    squares = [sigma.p_kw**2 + sigma.q_kvar**2 for sigma in sigmas if sigma]
    if len(squares) < len(sigmas):
        return None
    return float(np.sqrt(sum(squares) / max(2 * len(squares), 1)))
