"""What a placement can learn: the certificate, the numerical rank and the expected accuracy."""

from collections.abc import Collection, Mapping
from datetime import datetime

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import ComplexArray
from orchestrator.probing.assessment.accuracy import expected_accuracy
from orchestrator.probing.assessment.report import CheckReport
from orchestrator.probing.assessment.verdict import verdict
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.feasible_set import FeasibleSet
from orchestrator.probing.design.plan import Plan
from orchestrator.probing.design.planner import Planner
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.identifiability.matching import certify
from orchestrator.probing.identifiability.rank import MANY_UNKNOWNS, rank_at
from orchestrator.probing.situation import Situation


def check(
    campaign: Campaign,
    capabilities: Mapping[str, Capability] | None = None,
    *,
    present: Collection[str] | None = None,
    state: FeederState | None = None,
    calibration: Calibration | None = None,
    seed: int = 0,
    plan: Plan | None = None,
    at: datetime | None = None,
) -> CheckReport:
    """Plans a cycle as `plan_probes` does, and says what it will show. The report holds the plan.

    Give `plan` to judge an earlier plan again, as carried out by the devices still `present`.
    """
    situation = Situation.of(campaign, capabilities, present, state, calibration, at)
    feasible = None
    if plan is None:
        planner = Planner(situation)
        plan, feasible = planner.plan(planner.design(seed)), planner.feasible
    else:
        plan = plan.without(situation.absent)
        situation = situation.at_nominal({each.id: each.nominal.kva for each in plan.schedules})
    outputs_kva = planned_outputs(situation, plan)
    theorem, rank = certify(situation.graph, plan.slots), rank_at(situation, outputs_kva)
    held_back = (
        rank.rank < rank.unknowns <= MANY_UNKNOWNS
        and feasible is not None
        and plan.limited_by is not None
        and _has_full_rank_unlimited(situation, feasible, plan.slots)
    )
    accuracy, loads = expected_accuracy(situation, outputs_kva)
    has_prior = campaign.uncertainty.load_prior is not None
    runnable = bool(situation.present) and (rank.full or (has_prior and not campaign.strict))
    return CheckReport(
        identifiable=rank.full,
        runnable=runnable,
        summary=verdict(situation, plan, theorem, rank, accuracy, held_back=held_back),
        theorem=theorem,
        rank=rank,
        held_back_by_limits=held_back,
        accuracy=accuracy,
        loads=loads,
        plan=plan,
    )


def planned_outputs(situation: Situation, plan: Plan) -> ComplexArray:
    """By slot and inverter of the campaign."""
    outputs_kva = np.tile(situation.nominal_kva, (plan.slots, 1))
    column_of = {each.id: column for column, each in enumerate(situation.campaign.inverters)}
    for schedule in plan.schedules:
        outputs_kva[:, column_of[schedule.id]] = [setpoint.kva for setpoint in schedule.setpoints]
    return outputs_kva


def _has_full_rank_unlimited(situation: Situation, feasible: FeasibleSet, slots: int) -> bool:
    probe = feasible.sample(slots, np.random.default_rng(0))
    try:
        return rank_at(situation, situation.nominal_kva + probe).full
    except PowerFlowError:
        return False
