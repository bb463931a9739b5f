"""What a feeder will gain after some days of learning: from readings, probes and meter history."""

from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.assessment.report import AccuracyForecast, LoadErrors
from orchestrator.probing.assessment.steady_state import (
    LEARNING_H,
    SteadyState,
    bus_powers,
    cycles_learned,
)
from orchestrator.probing.estimation.expected import Expectation, expect
from orchestrator.probing.estimation.posterior import ByReadings
from orchestrator.probing.estimation.response import own_responses
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S, LEAST_SIZE, Profiles
from orchestrator.probing.situation import Situation

HOURS = 6  # of a day, at which a meter history's spread is taken
RESPONSE_DRAWS = 64


class _ByBus(NamedTuple):
    """Each unmetered bus's load in kW, and its error's variances in kW²."""

    usual_kw: RealArray
    allocated: RealArray
    unprobed: RealArray
    probed: RealArray


def forecast(
    situation: Situation, outputs_kva: ComplexArray, profiles: Profiles | None
) -> AccuracyForecast | None:
    """From the estimator's own model, starting with no evidence. None if no load is unknown.

    `outputs_kva` is by slot and inverter of the campaign. `profiles` are from the meter history.
    """
    if not situation.placement.unmetered_ports:
        return None
    campaign = situation.campaign
    start = Knowledge(situation.knowledge.at_s, variances=situation.knowledge.variances)
    as_filed = expect(replace(situation, knowledge=start), outputs_kva)
    filed_response, probed_response = _response_errors(situation, as_filed)
    steady = SteadyState(campaign, as_filed)
    without_history = _relative([_by_bus(as_filed, steady, metered=False)])

    def at_hour(profiles: Profiles, hour: float) -> _ByBus:
        at_s = profiles.until_s + HOUR_S * (campaign.meter_delay_h + hour)
        knowledge = replace(start, at_s=at_s, profiles=profiles)
        expected = expect(replace(situation, knowledge=knowledge), outputs_kva)
        return _by_bus(expected, SteadyState(campaign, expected), metered=True)

    if profiles:
        with_history = _relative(
            [at_hour(profiles, (k + 0.5) * DAY_H / HOURS) for k in range(HOURS)]
        )
    else:
        with_history = _relative([_by_bus(as_filed, steady, metered=True)])
    return AccuracyForecast(
        error=(with_history if profiles else without_history).probed,
        after_days=LEARNING_H / DAY_H,
        has_history=profiles is not None,
        without_history=without_history,
        with_history=with_history,
        filed_response_error=filed_response,
        probed_response_error=probed_response,
    )


def _by_bus(expected: Expectation, steady: SteadyState, *, metered: bool) -> _ByBus:
    placement, to_p = expected.model.placement, bus_powers(expected)[0]
    p_kw = -expected.flow.port_power_kva.mean(axis=1).real
    usual_kw = np.array(
        [p_kw[list(chain(*phases.values()))].sum() for phases in placement.unmetered_ports.values()]
    )
    if metered and not expected.model.knowledge.profiles:  # a history would tell each bus's share
        passing = sparse.diags_array(1.0 * (expected.model.prior.memory_h < LEARNING_H))
        allocated = _allocated(to_p @ passing, usual_kw)
    else:
        allocated = _allocated(to_p, usual_kw)
    return _ByBus(abs(usual_kw), allocated, *steady.variances(to_p, metered=metered))


def _allocated(to_p: sparse.csr_array, usual_kw: RealArray) -> RealArray:
    """The variance of `p - share * total`: the error of sharing out a total that is known."""
    shares, to_total = abs(usual_kw) / max(abs(usual_kw).sum(), 1e-9), to_p.sum(axis=0)
    own = to_p.power(2).sum(axis=1)
    return np.asarray(own - 2 * shares * (to_p @ to_total) + shares**2 * (to_total @ to_total))


def _relative(by_hour: list[_ByBus]) -> LoadErrors:
    mean_kw, *variances = np.mean(by_hour, axis=0)
    sizes_kw = np.maximum(mean_kw, max(LEAST_SIZE * mean_kw.mean(), 1e-9))
    allocation, unprobed, probed = np.sqrt((np.maximum(variances, 0) / sizes_kw**2).mean(axis=1))
    return LoadErrors(allocation=allocation, unprobed=unprobed, probed=probed)


def _response_errors(situation: Situation, expected: Expectation) -> list[float | None]:
    """With no evidence, and with that of all the cycles' probes."""
    model, linear = expected.model, expected.linear
    weight = (1 + cycles_learned(situation.campaign)) ** 0.5
    errors: list[float | None] = []
    random, rows = np.random.default_rng(0), linear.contrast_rows.scaled(weight)
    truths, noise = (
        random.choice([-1.0, 1.0], (count, RESPONSE_DRAWS)) / RESPONSE_DRAWS**0.5
        for count in (rows.width, len(rows))
    )
    for spread in (truths, truths - ByReadings(rows).mean(rows @ truths + noise)):
        squares = [
            (x.du_dp_sigma_pu_per_kw**2 + x.du_dq_sigma_pu_per_kvar**2) / size**2
            for x in own_responses(model, expected.flow, linear, expected.carried(spread))
            if (size := np.hypot(x.du_dp_pu_per_kw, x.du_dq_pu_per_kvar))
        ]
        errors.append(float(np.sqrt(np.mean(squares))) if squares else None)
    return errors
