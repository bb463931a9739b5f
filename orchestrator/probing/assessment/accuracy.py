"""How well each load will be known: from its prior, from readings alone, and with probing."""

from collections.abc import Sequence
from itertools import chain
from typing import Literal

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.assessment.report import Accuracy, LoadAccuracy, Sigma
from orchestrator.probing.estimation.expected import Expectation, expect
from orchestrator.probing.estimation.loads import PortSums, support_of
from orchestrator.probing.situation import Situation

WORTHWHILE = 0.05
"""Probing helps when it takes at least this share off the error."""


def expected_accuracy(
    situation: Situation, outputs_kva: ComplexArray
) -> tuple[Accuracy, tuple[LoadAccuracy, ...]]:
    """`outputs_kva` is by slot and inverter of the campaign."""
    has_prior = situation.campaign.uncertainty.load_prior is not None
    still = expect(situation, situation.nominal_kva[None], repeats=len(outputs_kva))
    unprobed = _variances(still)
    moves = (outputs_kva != situation.nominal_kva).any()
    probed = _variances(expect(situation, outputs_kva)) if moves else unprobed

    def judged(bus: str, ports: list[int], prior: RealArray) -> LoadAccuracy:
        before, after = (
            _sigma(each[bus]) if has_prior or _support(prior, each[bus]) == "readings" else None
            for each in (unprobed, probed)
        )
        sizes_kva = still.model.loads.size_kva
        return LoadAccuracy(
            bus=bus,
            kva=sizes_kva[[port for port in ports if port < len(sizes_kva)]].sum(),
            prior=_sigma(prior) if has_prior else None,
            unprobed=before,
            probed=after,
            support=_support(prior, probed[bus]) if after else "nothing",
        )

    ports = [list(chain(*each.values())) for each in situation.placement.unmetered_ports.values()]
    priors = np.zeros((0, 2))
    if ports:
        priors = PortSums(still.model.placement, ports).prior_variances(still.model, still.linear).T
    loads = tuple(map(judged, unprobed, ports, priors))
    before_kw, after_kw = (np.sqrt(np.sum(list(each.values()))) for each in (unprobed, probed))
    accuracy = Accuracy(
        prior_kw=_root_mean_square([load.prior for load in loads]),
        unprobed_kw=_root_mean_square([load.unprobed for load in loads]),
        probed_kw=_root_mean_square([load.probed for load in loads]),
        probing_helps=bool(after_kw < (1 - WORTHWHILE) * before_kw),
    )
    return accuracy, loads


def _variances(expected: Expectation) -> dict[str, RealArray]:
    """Of each unmetered bus's p and q."""
    return {bus: (x**2).sum(axis=1) for bus, x in expected.by_bus(expected.errors()).items()}


def _sigma(variances: RealArray) -> Sigma:
    return Sigma(p_kw=variances[0] ** 0.5, q_kvar=variances[1] ** 0.5)


def _support(before: RealArray, after: RealArray) -> Literal["readings", "both", "prior"]:
    return support_of(1 - after.sum() / before.sum() if before.any() else 0.0)


def _root_mean_square(sigmas: Sequence[Sigma | None]) -> float | None:
    squares = [sigma.p_kw**2 + sigma.q_kvar**2 for sigma in sigmas if sigma]
    if len(squares) < len(sigmas):
        return None
    return float(np.sqrt(sum(squares) / max(2 * len(squares), 1)))
