"""What a placement can learn: the certificate, the numerical rank and the expected accuracy."""

from collections.abc import Collection, Mapping
from datetime import datetime
from pathlib import Path

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.state import FeederState
from orchestrator.errors import PowerFlowError
from orchestrator.probing.assessment.accuracy import expected_accuracy
from orchestrator.probing.assessment.forecast import forecast
from orchestrator.probing.assessment.meter_profiles import meter_profiles
from orchestrator.probing.assessment.report import CheckReport
from orchestrator.probing.assessment.verdict import in_words, verdict
from orchestrator.probing.capability import Capability
from orchestrator.probing.design.feasible_set import FeasibleSet
from orchestrator.probing.design.plan import Plan
from orchestrator.probing.design.planner import Planner, is_alike, planned_outputs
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
    meter_history: Path | str | MeterHistory | None = None,
) -> CheckReport:
    """What a cycle will show, and what the feeder will gain after some days of them.

    It plans the cycle as `gridprobe plan` does, and the report holds that plan.

    Args:
        campaign: The feeder and its devices, from `load_campaign`.
        capabilities: What each inverter can do now, by id. One that is left out only measures.
            By default batteries are idle and half full, and PV gives 70% of its rating.
        present: The ids of the devices that are online; by default, all.
        state: Taps, capacitors, switches and forecasts that the utility knows.
        calibration: What earlier cycles and the meter history have taught.
        seed: Another seed gives other probes, about as good.
        plan: An earlier plan to judge again, as carried out by the devices still `present`.
        at: The time of the cycle; by default, now.
        meter_history: A file or folder for the forecast, in place of the campaign's.

    Raises:
        InputError: An id, the state or `meter_history` does not belong to the campaign, or the
            slots outlast the interval.
    """
    situation = Situation.of(campaign, capabilities, present, state, calibration, at)
    profiles, notes = meter_profiles(situation, meter_history)
    report = check_cycle(situation, seed, plan)
    if campaign.uncertainty.stated or not situation.present:
        return report
    situation = _as_planned(situation, report.plan) if plan else situation
    if gain := forecast(situation, planned_outputs(situation, report.plan), profiles):
        gain = gain.model_copy(update={"summary": " ".join([*in_words(gain), *notes])})
    return report.model_copy(update={"forecast": gain})


def check_cycle(
    situation: Situation, seed: int, plan: Plan | None = None, earlier: CheckReport | None = None
) -> CheckReport:
    """One cycle's check, with no forecast.

    `earlier` is a recent report on the same devices and topology. Its certificate and rank stand
    if the plan is much the same. Every new plan is screened on the present state.
    """
    feasible = None
    if plan is None:
        planner = Planner(situation)
        plan, feasible = (
            planner.next_plan(seed, earlier.plan if earlier else None),
            planner.feasible,
        )
    else:
        plan = plan.without(situation.absent)
        situation = _as_planned(situation, plan)
    outputs_kva = planned_outputs(situation, plan)
    if earlier and is_alike(plan, earlier.plan):
        theorem, rank, held_back = earlier.theorem, earlier.rank, earlier.held_back_by_limits
    else:
        theorem, rank = certify(situation.graph, plan.slots), rank_at(situation, outputs_kva)
        held_back = (
            rank.rank < rank.unknowns <= MANY_UNKNOWNS
            and feasible is not None
            and plan.limited_by is not None
            and _has_full_rank_unlimited(situation, feasible, plan.slots)
        )
    accuracy, loads = expected_accuracy(situation, outputs_kva)
    campaign = situation.campaign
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


def _as_planned(situation: Situation, plan: Plan) -> Situation:
    return situation.at_nominal({each.id: each.nominal.kva for each in plan.schedules})


def _has_full_rank_unlimited(situation: Situation, feasible: FeasibleSet, slots: int) -> bool:
    probe = feasible.sample(slots, np.random.default_rng(0))
    try:
        return rank_at(situation, situation.nominal_kva + probe).full
    except PowerFlowError:
        return False
