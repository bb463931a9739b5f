"""A possible fault, with the case that is left once it is removed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.results import Finding

Lead = tuple[str, str]
"""The kind and subject of a finding."""

NEARLY = 0.65  # of a threshold: enough for a suspect that comes up in two cycles running
QUANTITY_NAMES = ("voltage", "angle", "active power", "reactive power")


@dataclass(frozen=True)
class Suspect:
    finding: Finding
    remedied: Case
    explains: float = 0.0  # of the chi-square
    threshold: float = 0.0  # what chance alone may explain
    accomplices: tuple[Finding, ...] = ()

    @property
    def margin(self) -> float:
        return self.explains - self.threshold

    @property
    def lead(self) -> Lead:
        return self.finding.kind, self.finding.subject


def wild_reading(
    case: Case, place: Sequence[int], explains: float = 0.0, threshold: float = 0.0
) -> Suspect:
    """The suspect for one value, whose `place` is its quantity, slot row and point."""
    quantity, row, point = place
    device_id, phase = case.placement.point_devices[point].id, case.placement.points[point].phase
    message = (
        f"{device_id}: its {QUANTITY_NAMES[quantity]}{phase and ' on phase ' + phase} "
        f"in slot {case.observations.slots[row]} is wild, and was dropped"
    )
    finding = Finding(kind="sensor", subject=device_id, message=message)
    values = case.observations.values[quantity, :, point]
    throughout = case.placement.scada[point] or (values == values[row]).all()
    remedied = case.without([quantity], [point], None if throughout else row)
    return Suspect(finding, remedied, explains, threshold)


def shared_angle_offset(case: Case) -> Suspect:
    turn_rad = case.observations.mean().reference_angles(case.placement)
    message = (
        "All angles share an offset from the feeder file's source, which was removed. The estimate "
        "is usable. To expect this, set `uncertainty.theta_reference_deg`"
    )
    remedied = replace(
        case,
        observations=case.observations.turned(turn_rad),
        suspicions=replace(case.suspicions, angle_reference=True),
    )
    return Suspect(Finding(kind="reference", subject="angles", message=message), remedied)


def dropped_part(device_id: str, part: str, symptom: str) -> Finding:
    message = f"{device_id}: its {part} {symptom}, and was dropped"
    return Finding(kind="sensor", subject=device_id, message=message)
