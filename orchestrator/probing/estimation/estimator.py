"""The estimator's entry points."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.readings.validation import check_readings
from orchestrator.campaign.state import FeederState
from orchestrator.errors import PowerFlowError
from orchestrator.probing.diagnosis.search import Diagnosis, diagnose
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.equipment_prior import REFERENCE_SIGMA_RAD
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.estimation.summary import summarise
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.supply_log import with_cycle
from orchestrator.probing.learning.update import learn, with_noise_learned
from orchestrator.probing.placement import Placement
from orchestrator.probing.present import in_state, resolved


def estimate(
    campaign: Campaign,
    readings: Sequence[Reading],
    *,
    state: FeederState | None = None,
    calibration: Calibration | None = None,
    at: datetime | None = None,
) -> Estimate:
    """The unmetered loads of one cycle, with error bars that count every known imperfection.

    Check `good` on the result before you use it.

    Args:
        campaign: The feeder and its devices, from `load_campaign`.
        readings: One cycle's readings, as from `read_readings`.
        state: Taps, capacitors, switches and forecasts that the utility knows.
        calibration: What earlier cycles and the meter history have taught.
        at: The time of this cycle; by default, now.

    Raises:
        InputError: The readings or the state do not belong to the campaign.
    """
    return _estimate(campaign, readings, state, calibration, at or datetime.now(UTC))[0]


def estimate_and_learn(
    campaign: Campaign,
    readings: Sequence[Reading],
    *,
    at: datetime,
    state: FeederState | None = None,
    calibration: Calibration | None = None,
) -> tuple[Estimate, Calibration | None]:
    """Also gives the calibration for the next cycle, or None if the one passed in should stay."""
    result, diagnosis = _estimate(campaign, readings, state, calibration, at)
    before = calibration or Calibration()
    if not (diagnosis and campaign.learning.enabled) or before.at >= at:
        return result, None
    kinds = {finding.kind for finding in result.findings}
    if "calibration" in kinds:
        before = replace(before, cycles=0, pending=())
    if result.good and not (campaign.uncertainty.stated and kinds & {"line", "switch"}):
        after = learn(before, diagnosis.case, diagnosis.fit, at)
    elif diagnosis.fit.converged and not campaign.uncertainty.stated:
        after = with_noise_learned(before, diagnosis.fit)
    else:
        return result, None
    supply = with_cycle(before.supply, at, result, diagnosis.fit.flow)
    return result, replace(after, leads=diagnosis.leads, supply=supply)


def case_of(
    campaign: Campaign,
    readings: Sequence[Reading],
    state: FeederState | None = None,
    knowledge: Knowledge | None = None,
) -> Case:
    readings = check_readings(campaign, readings)
    state = resolved(state, campaign.grid) if state else FeederState()
    campaign = in_state(campaign, state)
    silent = {device.id for device in campaign.devices} - {reading.device for reading in readings}
    placement = Placement.of(campaign, silent)
    observations = Observations.of(placement, readings)
    if np.radians(campaign.uncertainty.theta_reference_deg) > REFERENCE_SIGMA_RAD:
        observations = observations.turned(observations.reference_angles(placement))
    elif not campaign.uncertainty.stated:  # a real source is at no known angle to the satellites
        observations = observations.turned(observations.mean().reference_angles(placement))
    knowledge = knowledge or Knowledge.of(campaign, None, datetime.now(UTC))
    return Case(campaign, placement, observations, knowledge, state)


def _estimate(
    campaign: Campaign,
    readings: Sequence[Reading],
    state: FeederState | None,
    calibration: Calibration | None,
    at: datetime,
) -> tuple[Estimate, Diagnosis | None]:
    if not readings:
        return Estimate(good=False, reason="There are no readings."), None
    case = case_of(campaign, readings, state, Knowledge.of(campaign, calibration, at))
    try:
        diagnosis = diagnose(case, calibration.leads if calibration else ())
        return summarise(diagnosis.fit, diagnosis.findings), diagnosis
    except (PowerFlowError, np.linalg.LinAlgError) as error:
        return Estimate(good=False, reason=str(error)), None
