"""The faults that the residuals point to, ranked, and with those that would look the same."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from orchestrator.probing.diagnosis.candidates import Candidates
from orchestrator.probing.diagnosis.suspect import NEARLY, Lead, Suspect
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.fit import Fit

LEAST_SHARE = 0.2  # of a misfit; when none explains this much, the noise is just understated
CURVATURE = 0.1  # the share of a misfit that more amounts may explain through curvature alone
TOO_CLOSE = 6.0  # in chi-square: odds of 20 to 1


def suspects(case: Case, fit: Fit, earlier: Collection[Lead]) -> tuple[list[Suspect], set[Lead]]:
    """Those beyond chance, the likeliest first, and those that nearly are."""
    candidates = Candidates(case, fit)
    if not candidates.alarmed(1.0 if fit.model.stated else NEARLY):
        return [], set()
    found = [
        *candidates.readings(),
        *candidates.sensors(),
        *candidates.slots(),
        *candidates.lines(),
    ]
    found += [*candidates.angle_reference(), *candidates.sensor_pairs()]
    least = LEAST_SHARE * (fit.chi_square - fit.degrees_of_freedom)
    found = [x for x in found if x.explains > max(NEARLY * x.threshold, least)]
    nearly = {suspect.lead for suspect in found if suspect.finding.kind != "slot"}
    found = [suspect for suspect in found if suspect.margin > 0 or suspect.lead in earlier]
    # A gross fault bends the linearisation, which favours suspects with many amounts to spare.
    handicap = CURVATURE * max((suspect.explains for suspect in found), default=0)
    found.sort(key=lambda s: handicap * np.log(s.threshold) - s.margin)
    distinct: dict[tuple[str, ...], Suspect] = {}
    for suspect in found:
        distinct.setdefault(
            tuple(x.message for x in (suspect.finding, *suspect.accomplices)), suspect
        )
    return [_with_rivals(suspect, found) for suspect in distinct.values()], nearly


def _with_rivals(suspect: Suspect, found: Sequence[Suspect]) -> Suspect:
    """Says so when the readings can hardly tell this device or line from another.

    The rivals' doubtful readings go too, so that the error bars hold whichever it was.
    """
    finding = suspect.finding
    rivals = [
        other
        for other in found
        if other.finding.kind == finding.kind != "slot"
        and len(other.accomplices) == len(suspect.accomplices)
        and abs(other.margin - suspect.margin) < TOO_CLOSE
    ]
    named = {x.subject for x in (finding, *suspect.accomplices)}
    others = [x.subject for other in rivals for x in (other.finding, *other.accomplices)]
    if not (others := [subject for subject in dict.fromkeys(others) if subject not in named]):
        return suspect
    message = f"{finding.message}; a fault in {' or '.join(others)} would look the same"
    remedied = suspect.remedied
    if finding.kind == "sensor":
        dropped = np.any([np.isnan(other.remedied.observations.values) for other in rivals], axis=0)
        values = np.where(dropped, np.nan, remedied.observations.values)
        remedied = replace(remedied, observations=replace(remedied.observations, values=values))
    return replace(
        suspect, finding=finding.model_copy(update={"message": message}), remedied=remedied
    )
