"""Fits a case, removing one fault at a time until the residuals look like noise."""

import time
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice

import numpy as np

from orchestrator.errors import PowerFlowError
from orchestrator.probing.channels import P, Q, U
from orchestrator.probing.diagnosis import miswiring
from orchestrator.probing.diagnosis.suspect import Lead, Suspect, wild_reading
from orchestrator.probing.diagnosis.suspects import suspects
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.results import Finding
from orchestrator.probing.learning.evidence import Evidence

MOST_FAULTS = 5
SUSPECTS_TRIED = 4
TRIAL_ITERATIONS = 10
WORTH_KEEPING = 0.8  # the most of a misfit that a remedy may leave, unless it then fits
DECISIVE = 0.3  # the same, for a fault to be named although the rest never comes to fit
CHANCE = 20.0  # of chi-square, which the best of many wrong guesses may explain
ORDINARY_MISFIT = 2.5  # what an unusual hour does to a learned model
LIVE_PU = (0.5, 1.5)


@dataclass(frozen=True)
class Diagnosis:
    case: Case
    fit: Fit
    findings: tuple[Finding, ...]
    earlier: Collection[Lead]
    """The last cycle's leads."""

    @property
    def suspects(self) -> list[Suspect]:
        """What the residuals still point to."""
        return self._suspects[0]

    @property
    def leads(self) -> tuple[Lead, ...]:
        """For the next cycle to follow up."""
        named = {(x.kind, x.subject) for x in self.findings if x.kind != "slot"}
        return tuple(sorted(named | self._suspects[1]))

    @property
    def fits(self) -> bool:
        tolerated = 1.0 if self.fit.model.stated else ORDINARY_MISFIT
        return self.fit.converged and self.fit.misfit <= tolerated

    @property
    def clean(self) -> bool:
        return self.fits and not self.suspects

    @property
    def excess(self) -> float:
        fit = self._viewpoint
        return fit.chi_square + fit.linear.noise.surprise - fit.degrees_of_freedom

    @cached_property
    def _suspects(self) -> tuple[list[Suspect], set[Lead]]:
        return suspects(self.case, self._viewpoint, self.earlier)

    @cached_property
    def _viewpoint(self) -> Fit:
        """A fit that did not converge may have strayed anywhere, unlike a first step."""
        return self.fit if self.fit.converged else self.case.fit(max_iterations=1)


def diagnose(case: Case, earlier: Collection[Lead] = ()) -> Diagnosis:
    """Raises `PowerFlowError` if the feeder cannot carry the readings, even less the wildest."""
    present = certain = _first_fit(case, earlier)
    search = _Search(case.campaign.learning.fault_search_s)
    for _ in range(MOST_FAULTS):
        if present.clean:
            break
        trial = search.best_remedy(present)
        if trial is None or not (trial.fits or trial.excess < WORTH_KEEPING * present.excess):
            break
        if certain is present and trial.excess < DECISIVE * present.excess:
            certain = trial
        present = trial
    return present if present.fits else certain


def _first_fit(case: Case, earlier: Collection[Lead]) -> Diagnosis:
    findings: tuple[Finding, ...] = ()
    while evident := (
        miswiring.turned_angles(case) or miswiring.by_angle(case) or _dead_reading(case)
    ):
        case, findings = evident.remedied, (*findings, evident.finding)
    for _ in range(MOST_FAULTS):
        try:
            return Diagnosis(case, case.fit(), findings, earlier)
        except PowerFlowError:
            if (wildest := _oversized_power(case)) is None:
                raise
            case, findings = wildest.remedied, (*findings, wildest.finding)
    return Diagnosis(case, case.fit(), findings, earlier)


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


class _Search:
    """Tries remedies by fitting again, until its processor time is spent."""

    def __init__(self, budget_s: float) -> None:
        self._until_s = time.thread_time() + budget_s

    def best_remedy(self, present: Diagnosis) -> Diagnosis | None:
        """The likeliest suspect whose removal leaves a clean fit, unless a miswiring does as well.

        A miswiring is preferred, as it explains the data without dropping any.
        """
        for again in self._as_before(present):
            if again.clean and again.excess < present.excess - CHANCE:
                return again
        best, allowance = None, 0.0
        pairs = [each for each in present.suspects[SUSPECTS_TRIED:] if each.accomplices]
        for suspect in present.suspects[:SUSPECTS_TRIED] + pairs[:1]:
            trial = self._try(present, suspect)
            if trial and (best is None or trial.clean):
                best, allowance = trial, suspect.threshold
                if trial.clean:
                    break
        for trial in self._miswirings(present, best):
            if best is None or (
                trial.clean >= best.clean and trial.excess < best.excess + allowance
            ):
                best, allowance = trial, 0.0
                if trial.clean:
                    break
        return best if best and best.fits else self._afresh(present) or best

    def _try(self, present: Diagnosis, suspect: Suspect) -> Diagnosis | None:
        if time.thread_time() > self._until_s:
            return None
        try:
            fitted = suspect.remedied.fit(max_iterations=TRIAL_ITERATIONS)
        except (PowerFlowError, np.linalg.LinAlgError):
            return None
        findings = (*present.findings, suspect.finding, *suspect.accomplices)
        return Diagnosis(suspect.remedied, fitted, findings, present.earlier)

    def _as_before(self, present: Diagnosis) -> Iterator[Diagnosis]:
        """The miswirings that the last cycle named, which are still there as a rule."""
        switches = {subject for kind, subject in present.earlier if kind == "switch"}
        switched = present
        for suspect in islice(miswiring.switchings(present.case, switches), len(switches)):
            name, done = suspect.finding.subject, [x.subject for x in switched.findings]
            if name in switches and name not in done:
                both = switched.case.switched(name, closed=suspect.remedied.state.switches[name])
                switched = self._try(switched, replace(suspect, remedied=both)) or switched
        if switched is not present:
            yield switched
        for kind, subject in present.earlier:
            if kind == "phase":
                relabelled = miswiring.relabellings(present.case, subject)
                yield from filter(None, (self._try(present, each) for each in relabelled))

    def _miswirings(self, present: Diagnosis, rival: Diagnosis | None) -> Iterator[Diagnosis]:
        """Those that could pass for the rival's fault, and that explain more than chance would."""
        solved = rival.findings[-1] if rival and rival.clean else None
        faults = [solved] if solved else [suspect.finding for suspect in present.suspects]
        sensors = list(dict.fromkeys(fault.subject for fault in faults if fault.kind == "sensor"))
        # A switch moves what a flow meter reads, or the voltage of a device just beyond it.
        steady = solved and solved.kind == "sensor" and "disagrees" in solved.message
        by_switch = solved is None or solved.kind == "line" or steady
        trials = chain(
            *(self._rewired(present, device_id) for device_id in sensors[:2]),
            self._switched(present) if by_switch else (),
        )
        return (trial for trial in trials if trial and trial.excess < present.excess - CHANCE)

    def _rewired(self, present: Diagnosis, device_id: str) -> Iterator[Diagnosis | None]:
        reversed_case, dropped = miswiring.reversal(present.case, device_id)
        if (test := self._try(present, replace(dropped, remedied=reversed_case))) and test.clean:
            yield self._try(present, dropped)
        for suspect in miswiring.relabellings(present.case, device_id):
            yield self._try(present, suspect)

    def _switched(self, present: Diagnosis) -> Iterator[Diagnosis]:
        """The best change of one switch, then of two: to move a load takes both."""
        for _ in range(2):
            trials = (self._try(present, each) for each in miswiring.switchings(present.case))
            best = min(filter(None, trials), key=lambda trial: trial.excess, default=None)
            if best is None or best.excess > present.excess - CHANCE:
                return
            yield (present := best)

    def _afresh(self, present: Diagnosis) -> Diagnosis | None:
        """Without what was learned, if that alone is what stands in the way of an estimate."""
        case = present.case
        if present.fit.usable or not case.knowledge.columns:
            return None
        message = "what earlier cycles learned no longer fits, so learning starts afresh"
        finding = Finding(kind="calibration", subject=case.campaign.name, message=message)
        blank = replace(case.knowledge, settled=Evidence.none(), tracked=Evidence.none())
        trial = self._try(present, Suspect(finding, replace(case, knowledge=blank)))
        return trial if trial and trial.clean else None
