"""The dispatch period that a cycle speaks for, from the service's records."""

from orchestrator.campaign.model import Campaign
from orchestrator.probing.dispatch.period import Measurement, Period
from orchestrator.probing.estimation.calibration import Calibration
from orchestrator.service.report import CycleReport


def period_of(
    campaign: Campaign,
    report: CycleReport,
    last_estimate: CycleReport | None,
    calibration: bytes | None,
) -> Period:
    """`last_estimate` serves where the cycle has no estimate of its own."""
    source = report if report.has_estimate else last_estimate
    last = None
    if source and source.estimate:
        last = Measurement(source.estimate, source.measured_at or source.started_at)
    schedules = report.plan.schedules if report.plan else ()
    return Period(
        campaign=campaign,
        start=report.dispatch_at,
        end=report.valid_until,
        calibration=Calibration.from_bytes(calibration) if calibration else None,
        last=last,
        probed=report.has_estimate,
        state=report.state,
        nominal_kva={schedule.id: schedule.nominal.kva for schedule in schedules},
    )
