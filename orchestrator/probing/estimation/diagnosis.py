"""Fits a case, removing one fault at a time until the residuals look like noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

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
TRIAL_ITERATIONS = 15
WORTH_KEEPING = 0.8  # the most of a misfit that a remedy may leave, unless it then fits
LIVE_PU = (0.5, 1.5)


@dataclass(frozen=True)
class Diagnosis:
    case: Case
    fit: Fit
    findings: tuple[Finding, ...]
    suspects: list[Suspect]  # what the residuals still point to

    @property
    def clean(self) -> bool:
        return self.fit.fits and not self.suspects

    @property
    def excess(self) -> float:
        return self.fit.chi_square - self.fit.degrees_of_freedom


def diagnose(case: Case) -> Diagnosis:
    """Raises `PowerFlowError` if the feeder cannot carry the readings, even less the wildest."""
    present = _first_fit(case)
    for _ in range(MOST_FAULTS):
        if present.clean:
            break
        trial = _best_remedy(present)
        if trial is None or not (trial.fit.fits or trial.excess < WORTH_KEEPING * present.excess):
            break
        present = trial
    return present


def _first_fit(case: Case) -> Diagnosis:
    findings: tuple[Finding, ...] = ()
    while evident := miswiring.by_angle(case) or _dead_reading(case):
        case, findings = evident.remedied, (*findings, evident.finding)
    for _ in range(MOST_FAULTS):
        try:
            return _examined(case, fit(case.model()), findings)
        except PowerFlowError:
            if (wildest := _oversized_power(case)) is None:
                raise
            case, findings = wildest.remedied, (*findings, wildest.finding)
    return _examined(case, fit(case.model()), findings)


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


def _examined(case: Case, fitted: Fit, findings: tuple[Finding, ...]) -> Diagnosis:
    if not fitted.converged:  # it may have strayed anywhere, so the prior is the safer viewpoint
        at_prior = fit(fitted.model, max_iterations=1)
        misfit = replace(fitted, chi_square=at_prior.chi_square)
        return Diagnosis(case, misfit, findings, suspects(case, at_prior))
    return Diagnosis(case, fitted, findings, suspects(case, fitted))


def _try(present: Diagnosis, suspect: Suspect) -> Diagnosis | None:
    try:
        fitted = fit(suspect.remedied.model(), max_iterations=TRIAL_ITERATIONS)
    except PowerFlowError:
        return None
    return _examined(suspect.remedied, fitted, (*present.findings, suspect.finding))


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
    for trial in _miswirings(present) if thorough else ():
        if best is None or (
            trial.clean >= best.clean and trial.excess < best.excess + allowance / 2
        ):
            best, allowance = trial, 0.0
    if present.case.evidence and not (best and best.fit.fits):
        message = "what earlier cycles learned no longer fits, so learning starts afresh"
        finding = Finding(kind="calibration", subject=present.case.campaign.name, message=message)
        trial = _try(present, Suspect(finding, replace(present.case, evidence=None)))
        best = trial if trial and trial.clean else best
    return best


def _miswirings(present: Diagnosis) -> Iterator[Diagnosis]:
    """Those that explain more than chance would."""
    case = present.case
    chance = min((suspect.threshold for suspect in present.suspects), default=20.0)
    sensors = [s.finding.subject for s in present.suspects if s.finding.kind == "sensor"]
    trials = [_switched(present)]
    for device_id in list(dict.fromkeys(sensors))[:2]:
        trials += [_try(present, each) for each in miswiring.relabellings(case, device_id)]
        reversed_case, dropped = miswiring.reversal(case, device_id)
        if (test := _try(present, replace(dropped, remedied=reversed_case))) and test.clean:
            trials.append(_try(present, dropped))
    return (trial for trial in trials if trial and trial.excess < present.excess - chance)


def _switched(present: Diagnosis, depth: int = 2) -> Diagnosis | None:
    """The best change of one switch or two: load moves when one closes and another opens."""
    trials = (_try(present, suspect) for suspect in miswiring.switchings(present.case))
    best = min(filter(None, trials), key=lambda trial: trial.excess, default=None)
    if best and not best.clean and depth > 1 and best.excess < WORTH_KEEPING * present.excess:
        second = _switched(best, depth - 1)
        return second if second and second.clean else best
    return best
