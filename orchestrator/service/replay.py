"""A stored cycle, estimated again from its stored inputs and set against what it said then."""

from collections.abc import Iterator

from orchestrator.errors import GridprobeError
from orchestrator.probing.estimation.results import Estimate, Result
from orchestrator.service.numerics import estimate_cycle
from orchestrator.service.store.cycles import StoredCycle

SAME_SIGMAS = 1e-3
"""Another processor or number of threads rounds differently, by far less than this."""
_LEAST_SIGMA_KVA = 1e-3


class Replay(Result):
    """A stored cycle's new estimate, and whether it matches the old."""

    reproduced: bool
    largest_change_sigmas: float | None
    """Of any load or its sigma, in stored sigmas. None if there are no like loads to compare."""
    calibration_expired: bool
    estimate: Estimate


def replay(stored: StoredCycle) -> Replay:
    report = stored.report
    if not report.readings:
        raise GridprobeError(
            f"{report.cycle_id} has no readings to replay ({report.reason or report.status})."
        )
    then, (now, _) = report.estimate, estimate_cycle(stored.campaign, report, stored.calibration)
    comparable = then and then.good == now.good and _buses(then) == _buses(now)
    change = max(_changes_sigmas(then, now), default=0.0) if then and comparable else None
    return Replay(
        reproduced=change is not None and change <= SAME_SIGMAS,
        largest_change_sigmas=change,
        calibration_expired=stored.calibration_expired,
        estimate=now,
    )


def _buses(estimate: Estimate) -> list[str]:
    return [load.bus for load in estimate.loads]


def _changes_sigmas(then: Estimate, now: Estimate) -> Iterator[float]:
    for old, new in zip(then.loads, now.loads, strict=True):
        for value, sigma in (("p_kw", "p_sigma_kw"), ("q_kvar", "q_sigma_kvar")):
            unit = max(getattr(old, sigma), _LEAST_SIGMA_KVA)
            yield from (abs(getattr(new, x) - getattr(old, x)) / unit for x in (value, sigma))
