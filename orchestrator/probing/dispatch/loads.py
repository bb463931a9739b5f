"""The loads of the coming period: each bus's own forecast, reconciled with that of their total."""

from dataclasses import replace

import numpy as np

from orchestrator.campaign.own_generation import without_own_generators
from orchestrator.probing.design.anticipation import Anticipation, anticipate
from orchestrator.probing.dispatch.level import Level, level_ahead
from orchestrator.probing.learning.habits import LoadBuses, habits_at
from orchestrator.probing.situation import Situation

LEAST_METERED_SHARE = 0.9  # of the load, for the meter history's total to speak for the feeder's


def loads_ahead(situation: Situation) -> Anticipation:
    """At the situation's moment, without the campaign's own inverters."""
    if situation.campaign.uncertainty.stated:
        return _without_own_generation(anticipate(situation), situation)
    level = level_ahead(situation.knowledge)
    expected = anticipate(situation, (level.mean, level.relative_sigma) if level else None)
    return _reconciled(expected, situation, level) if level and level.whole else expected


def _without_own_generation(expected: Anticipation, situation: Situation) -> Anticipation:
    """A stated load is the file's, which has the campaign's own generators netted off."""
    feeder = situation.campaign.grid
    bare = without_own_generators(feeder, situation.campaign.inverters)
    own_kw = [
        (load.p_kw - filed.p_kw) * (load.bus not in situation.state.forecast)
        for load, filed in zip(bare.loads, feeder.loads, strict=True)
    ]
    return replace(expected, loads_kva=expected.loads_kva + np.array(own_kw))


def _reconciled(expected: Anticipation, situation: Situation, level: Level) -> Anticipation:
    """With the hourly total's mean and sigma as the level has them, by regression on that total.

    The level already holds all that the buses' own departures add up to. It would count twice.
    """
    buses = LoadBuses.of(situation.campaign)
    habits = habits_at(buses, situation.knowledge, level.mean, situation.state.forecast)
    follows = ~habits.from_file & (habits.with_level > 0) & ~np.isnan(habits.base_kw)
    total_kw = habits.usual_kw[follows].sum()
    if total_kw <= LEAST_METERED_SHARE * abs(habits.usual_kw).sum():
        return expected
    rows = follows[buses.bus_of]
    hourly_kva = expected.load_errors_kva - expected.moment_errors_kva
    errors_kw = rows @ hourly_kva.real
    variance = errors_kw @ errors_kw
    shares = hourly_kva @ errors_kw / variance
    kept = level.relative_sigma * total_kw / variance**0.5
    return replace(
        expected,
        loads_kva=expected.loads_kva + shares * (total_kw - rows @ expected.loads_kva.real),
        load_errors_kva=expected.load_errors_kva + np.outer(shares, (kept - 1) * errors_kw),
    )
