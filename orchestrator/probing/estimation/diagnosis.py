"""Fits a case, removing one fault at a time until the residuals look like noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from orchestrator.errors import PowerFlowError
from orchestrator.probing.estimation import miswiring
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.fit import Fit, fit
from orchestrator.probing.estimation.results import Finding
from orchestrator.probing.estimation.suspects import Suspect, suspects, wild_reading
from orchestrator.probing.placement import P, Q, U

MOST_FAULTS = 5
SUSPECTS_TRIED = 4
TRIAL_ITERATIONS = 10
WORTH_KEEPING = 0.8  # the most of a misfit that a remedy may leave, unless it then fits
DECISIVE = 0.3  # the same, for a fault to be named although the rest never comes to fit
CHANCE = 20.0  # of chi-square, which the best of many wrong guesses may explain
LIVE_PU = (0.5, 1.5)


@dataclass(frozen=True)
class Diagnosis:
    case: Case
    fit: Fit
    findings: tuple[Finding, ...]

    @cached_property
    def suspects(self) -> list[Suspect]:
        """What the residuals still point to."""
        return suspects(self.case, self._viewpoint)

    @property
    def clean(self) -> bool:
        return self.fit.fits and not self.suspects

    @property
    def excess(self) -> float:
        return self._viewpoint.chi_square - self.fit.degrees_of_freedom

    @cached_property
    def _viewpoint(self) -> Fit:
        """A fit that did not converge may have strayed anywhere, unlike a first step."""
        return self.fit if self.fit.converged else fit(self.fit.model, max_iterations=1)


def diagnose(case: Case) -> Diagnosis:
    """Raises `PowerFlowError` if the feeder cannot carry the readings, even less the wildest."""
    present = certain = _first_fit(case)
    for _ in range(MOST_FAULTS):
        if present.clean:
            break
        trial = _best_remedy(present)
        if trial is None or not (trial.fit.fits or trial.excess < WORTH_KEEPING * present.excess):
            break
        if certain is present and trial.excess < DECISIVE * present.excess:
            certain = trial
        present = trial
    return present if present.fit.fits else certain


def _first_fit(case: Case) -> Diagnosis:
    findings: tuple[Finding, ...] = ()
    while evident := miswiring.by_angle(case) or _dead_reading(case):
        case, findings = evident.remedied, (*findings, evident.finding)
    for _ in range(MOST_FAULTS):
        try:
            return Diagnosis(case, fit(case.model()), findings)
        except PowerFlowError:
            if (wildest := _oversized_power(case)) is None:
                raise
            case, findings = wildest.remedied, (*findings, wildest.finding)
    return Diagnosis(case, fit(case.model()), findings)


def _dead_reading(case: Case) -> Suspect | None:
    u_pu = case.observations.values[U]
    dead = np.argwhere((u_pu < LIVE_PU[0]) | (u_pu > LIVE_PU[1]))
    return wild_reading(case, (U, *dead[0])) if len(dead) else None


def _oversized_power(case: Case) -> Suspect | None:
    placement = case.placement
    power = np.nan_to_num(abs(case.observations.values[P : Q + 1][:, :, placement.inputs]))
    oversize = power / (placement.reach_kva[placement.inputs] + 1.0)
    if oversize.max(initial=0.0) < 3:
        return None
    part, row, column = np.unravel_index(oversize.argmax(), oversize.shape)
    return wild_reading(case, (P + int(part), int(row), placement.inputs[column]))


def _try(present: Diagnosis, suspect: Suspect) -> Diagnosis | None:
    try:
        fitted = fit(suspect.remedied.model(), max_iterations=TRIAL_ITERATIONS)
    except PowerFlowError:
        return None
    return Diagnosis(suspect.remedied, fitted, (*present.findings, suspect.finding))


def _best_remedy(present: Diagnosis) -> Diagnosis | None:
    """The likeliest suspect whose removal leaves a clean fit, unless a miswiring does as well.

    A miswiring is preferred, as it explains the data without dropping any.
    """
    thorough = present.fit.posterior.exact  # on the largest feeders each trial takes a minute
    best, allowance = None, 0.0
    for suspect in present.suspects[: SUSPECTS_TRIED if thorough else 1]:
        trial = _try(present, suspect)
        if trial and (best is None or trial.clean):
            best, allowance = trial, suspect.threshold
            if trial.clean:
                break
    for trial in _miswirings(present, best) if thorough else ():
        if best is None or (trial.clean >= best.clean and trial.excess < best.excess + allowance):
            best, allowance = trial, 0.0
            if trial.clean:
                break
    if present.case.evidence and not (best and best.fit.fits):
        message = "what earlier cycles learned no longer fits, so learning starts afresh"
        finding = Finding(kind="calibration", subject=present.case.campaign.name, message=message)
        trial = _try(present, Suspect(finding, replace(present.case, evidence=None)))
        best = trial if trial and trial.clean else best
    return best


def _miswirings(present: Diagnosis, rival: Diagnosis | None) -> Iterator[Diagnosis]:
    """Those that could pass for the rival's fault, and that explain more than chance would."""
    solved = rival.findings[-1] if rival and rival.clean else None
    faults = [solved] if solved else [suspect.finding for suspect in present.suspects]
    sensors = list(dict.fromkeys(fault.subject for fault in faults if fault.kind == "sensor"))
    trials = chain(
        *(_rewired(present, device_id) for device_id in sensors[:2]),
        _switched(present) if solved is None or solved.kind == "line" else (),
    )
    return (trial for trial in trials if trial and trial.excess < present.excess - CHANCE)


def _rewired(present: Diagnosis, device_id: str) -> Iterator[Diagnosis | None]:
    reversed_case, dropped = miswiring.reversal(present.case, device_id)
    if (test := _try(present, replace(dropped, remedied=reversed_case))) and test.clean:
        yield _try(present, dropped)
    for suspect in miswiring.relabellings(present.case, device_id):
        yield _try(present, suspect)


def _switched(present: Diagnosis) -> Iterator[Diagnosis]:
    """The best change of one switch, then of two: load moves when one closes and another opens."""
    for _ in range(2):
        trials = (_try(present, suspect) for suspect in miswiring.switchings(present.case))
        best = min(filter(None, trials), key=lambda trial: trial.excess, default=None)
        if best is None or best.excess > present.excess - CHANCE:
            return
        yield (present := best)
