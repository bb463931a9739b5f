"""The feeder as it is expected at a coming cycle, before any of that cycle's readings."""

from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.factored import BlockRows
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.posterior import ByReadings
from orchestrator.probing.placement import Placement
from orchestrator.probing.situation import Situation

UNKNOWN_LEVEL_SIGMA = 0.35
FOLLOWED_LEVEL_SIGMA = 0.15  # of a level that a cycle or the meter history has just shown


@dataclass(frozen=True)
class Anticipation:
    """Each `_errors` has a column for each of many draws, scaled so that a row's norm is its sigma.

    The columns go together, so that any linear function of the rows gives its own errors.
    """

    loads_kva: ComplexArray  # consumption, by the feeder's loads, metered ones too
    load_errors_kva: ComplexArray
    moment_errors_kva: ComplexArray  # the part of those that passes within minutes
    consumers: frozenset[str]  # the buses that never export, whose loads are skewed
    impedance_scales: RealArray  # in the order of `Parameters.impedances`
    impedance_errors: RealArray


def without_devices(campaign: Campaign) -> Placement:
    """In which every load of the feeder is unknown."""
    return Placement.of(campaign.model_copy(update={"meters": (), "inverters": ()}))


def anticipate(situation: Situation, level: tuple[float, float] | None = None) -> Anticipation:
    """`level` is the feeder's level and its relative sigma, for a caller that knows them better."""
    campaign, knowledge = situation.campaign, situation.knowledge
    placement = without_devices(campaign)
    case = Case(
        campaign, placement, Observations((1,), np.zeros((4, 1, 0))), knowledge, situation.state
    )
    if level and not campaign.uncertainty.stated:
        loads = case.learned_loads(level[0]).forecast(level[1])
    else:
        followed = knowledge.levels or knowledge.profiles
        loads = case.expected_loads(FOLLOWED_LEVEL_SIGMA if followed else UNKNOWN_LEVEL_SIGMA)
    model = case.model(loads)
    at, prior, x = model.x, model.prior, model.prior.values(model.recalled)
    spread = ByReadings(BlockRows([], prior.size), knowledge.posterior).spread
    to_p, to_q = prior.factor[at.load_p], prior.factor[at.load_q]
    momentary = prior.components.get("moment", [])
    of_moment = spread[momentary]
    return Anticipation(
        loads_kva=np.asarray(x[at.load_p] + 1j * x[at.load_q]),
        load_errors_kva=to_p @ spread + 1j * (to_q @ spread),
        moment_errors_kva=to_p[:, momentary] @ of_moment + 1j * (to_q[:, momentary] @ of_moment),
        consumers=frozenset(loads.base_kw),
        impedance_scales=x[at.impedances],
        impedance_errors=prior.factor[at.impedances] @ spread,
    )
