"""The estimator's entry points."""

from collections.abc import Sequence
from datetime import UTC, datetime

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings import Reading
from orchestrator.campaign.readings_check import check_readings
from orchestrator.campaign.state import FeederState
from orchestrator.errors import PowerFlowError
from orchestrator.probing.estimation.calibration import Calibration, Evidence
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.diagnosis import diagnose
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.learning import fingerprint, learn, recall
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.results import Estimate
from orchestrator.probing.estimation.summary import summarise
from orchestrator.probing.estimation.unknowns import Beliefs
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
    """The most probable unmetered loads, with error bars that count every stated imperfection.

    `calibration` is what earlier cycles learned, and `at` the time of this one (by default, now).
    Check `good` on the result before you use it. Raises `InputError` for readings or a state that
    do not belong to the campaign.
    """
    evidence = recall(campaign, calibration, at or datetime.now(UTC))
    return _estimate(campaign, readings, state, evidence)[0]


def estimate_and_learn(
    campaign: Campaign,
    readings: Sequence[Reading],
    *,
    at: datetime,
    state: FeederState | None = None,
    calibration: Calibration | None = None,
) -> tuple[Estimate, Calibration | None]:
    """Also gives the calibration for the next cycle, or None if the one passed in should stay."""
    result, fit = _estimate(campaign, readings, state, recall(campaign, calibration, at))
    model_holds = not any(finding.kind in ("line", "switch") for finding in result.findings)
    counted = calibration is not None and calibration.at >= at
    if not (fit and result.good and model_holds and campaign.learning.enabled) or counted:
        return result, None
    earlier = calibration.cycles if calibration and fit.model.evidence.names else 0
    return result, Calibration(fingerprint(campaign), at, earlier + 1, learn(fit))


def case_of(
    campaign: Campaign,
    readings: Sequence[Reading],
    state: FeederState | None = None,
    evidence: Evidence | None = None,
) -> Case:
    readings = check_readings(campaign, readings)
    forecast = resolved(state, campaign.grid).forecast if state else {}
    campaign = in_state(campaign, state)
    heard = {reading.bus for reading in readings}
    placement = Placement.of(campaign, (d.id for d in campaign.devices if d.bus not in heard))
    beliefs = Beliefs(forecast)
    return Case(campaign, placement, Observations.of(placement, readings), beliefs, evidence)


def _estimate(
    campaign: Campaign,
    readings: Sequence[Reading],
    state: FeederState | None,
    evidence: Evidence | None,
) -> tuple[Estimate, Fit | None]:
    if not readings:
        return Estimate(good=False, reason="There are no readings."), None
    try:
        diagnosis = diagnose(case_of(campaign, readings, state, evidence))
        return summarise(diagnosis.fit, diagnosis.findings), diagnosis.fit
    except PowerFlowError as error:
        return Estimate(good=False, reason=str(error)), None
