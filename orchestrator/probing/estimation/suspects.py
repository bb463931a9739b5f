"""The faults that the residuals point to, each with the case that is left once it is removed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.events import UNKNOWN_EVENT, events, without_event
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.residual_tests import ResidualTests
from orchestrator.probing.estimation.results import Finding
from orchestrator.probing.placement import THETA, P, Q, U

LEADS = 4  # of each kind, to follow up with a joint test
LEAST_SHARE = 0.2  # of a misfit; when none explains this much, the noise is just understated
CURVATURE = 0.1  # the share of a misfit that more amounts may explain through curvature alone
TOO_CLOSE = 6.0  # in chi-square: odds of 20 to 1
QUANTITY_NAMES = ("voltage", "angle", "active power", "reactive power")
SENSOR_PARTS = {
    "voltage": (U,),
    "angle": (THETA,),
    "voltage and angle": (U, THETA),
    "power": (P, Q),
    "voltage and power": (U, THETA, P, Q),
}


@dataclass(frozen=True)
class Suspect:
    finding: Finding
    remedied: Case
    explains: float = 0.0  # of the chi-square
    threshold: float = 0.0  # what chance alone may explain

    @property
    def margin(self) -> float:
        return self.explains - self.threshold


def suspects(case: Case, fit: Fit) -> list[Suspect]:
    """Those beyond chance, the likeliest first. Empty for a clean cycle."""
    tests = ResidualTests(fit)
    slots, channels = fit.model.measured.shape
    alarms = (
        max(tests.in_slot.max(), tests.from_slot.max()) > tests.threshold(1),
        max(tests.any_in_slot().max(), tests.any_from_slot().max()) > tests.threshold(channels),
        tests.any_in_effect().max() > tests.threshold(slots),
    )
    if not any(alarms):
        return []
    search = _Search(case, tests)
    found = [*search.readings(), *search.sensors(), *search.slots(), *search.lines()]
    least = LEAST_SHARE * (fit.chi_square - fit.degrees_of_freedom)
    found = [suspect for suspect in found if suspect.explains > max(suspect.threshold, least)]
    # A gross fault bends the linearisation, which favours suspects with many amounts to spare.
    handicap = CURVATURE * max((suspect.explains for suspect in found), default=0)
    found.sort(key=lambda s: handicap * np.log(s.threshold) - s.margin)
    distinct: dict[str, Suspect] = {}
    for suspect in found:
        distinct.setdefault(suspect.finding.message, suspect)
    return [_with_rivals(suspect, found) for suspect in distinct.values()]


def _with_rivals(suspect: Suspect, found: Sequence[Suspect]) -> Suspect:
    """Says so when the readings can hardly tell this device or line from another."""
    finding = suspect.finding
    rivals = dict.fromkeys(
        other.finding.subject
        for other in found
        if other.finding.kind == finding.kind != "slot"
        and other.finding.subject != finding.subject
        and abs(other.margin - suspect.margin) < TOO_CLOSE
    )
    if not rivals:
        return suspect
    message = f"{finding.message}; a fault in {' or '.join(rivals)} would look the same"
    return replace(suspect, finding=finding.model_copy(update={"message": message}))


class _Search:
    def __init__(self, case: Case, tests: ResidualTests) -> None:
        self._case, self._tests = case, tests
        self._placement = placement = case.placement
        self._slots = case.observations.slots
        self._each_slot, self._all_slots = np.eye(len(self._slots)), np.ones((1, len(self._slots)))
        causes, loads = placement.causes, len(placement.loads)
        self._effect = np.full((4, len(placement.points)), -1)  # of each quantity and point
        self._effect[placement.channel_quantity, placement.channel_point] = (
            causes.count + np.arange(len(placement.channel_point))
        )
        self._effect[P : Q + 1, placement.inputs] = causes.p[loads:], causes.q[loads:]
        self._read: NDArray[np.bool_] = (
            ~np.isnan(case.observations.values) & (self._effect >= 0)[:, None]
        )

    def readings(self) -> Iterator[Suspect]:
        """One wild value."""
        explained = self._tests.in_slot[:, self._effect].transpose(1, 0, 2) * self._read
        for quantity, row, point in _leads(explained):
            yield wild_reading(
                self._case,
                (quantity, row, point),
                explained[quantity, row, point],
                self._tests.threshold(1),
            )

    def sensors(self) -> Iterator[Suspect]:
        """Part of a device that is wrong throughout: by a constant, by a factor or in any way."""
        leading = np.maximum(self._tests.any_in_effect(), self._tests.from_slot[0])
        was_read = np.logical_or.reduce(self._read, axis=1)
        by_point = (leading[self._effect] * was_read).max(axis=0)
        devices = self._placement.point_devices
        for device_id in dict.fromkeys(
            devices[point].id for (point,) in _leads(by_point, 3 * LEADS)
        ):
            points = self._case.points_of(device_id)
            for part, quantities in SENSOR_PARTS.items():
                read = was_read[np.ix_(quantities, points)]
                if read[0].any() and read[-1].any():
                    yield from self._sensor(device_id, part, points, np.argwhere(read))

    def _sensor(
        self, device_id: str, part: str, points: list[int], read: IndexArray
    ) -> Iterator[Suspect]:
        quantities = SENSOR_PARTS[part]
        places = np.array(quantities)[read[:, 0]], np.array(points)[read[:, 1]]
        effects = self._effect[places].tolist()
        series = self._case.observations.values[places[0], :, places[1]]
        stuck = len(self._slots) > 2 and (np.nanmax(series, 1) == np.nanmin(series, 1)).all()
        symptom = "is stuck" if stuck else "disagrees with the other devices"
        message = f"{device_id}: its {part} {symptom}, and was dropped"
        finding = Finding(kind="sensor", subject=device_id, message=message)
        remedied = self._case.without(quantities, points)
        free = self._tested(finding, remedied, effects, self._each_slot)
        # Equal values in every slot are evidence of their own, so the amounts cost nothing.
        yield replace(free, threshold=len(effects) * len(self._slots) + 4) if stuck else free
        yield self._tested(finding, remedied, effects, self._all_slots)

    def slots(self) -> Iterator[Suspect]:
        """Something in the feeder that changed for one slot, or from one slot on."""
        if len(self._slots) < 2:
            return
        tests, known = self._tests, events(self._case)
        first, last = ([event.effects[end] for event in known] for end in (0, -1))
        channels = len(self._placement.channel_point)
        for lasting, by_effect, by_any in (
            (False, tests.in_slot, tests.any_in_slot()),
            (True, tests.from_slot, tests.any_from_slot()),
        ):
            profiles = np.triu(np.ones_like(self._each_slot)) if lasting else self._each_slot
            explained = np.maximum(by_effect[:, first], by_effect[:, last])
            explained[0] *= not lasting
            for row, index in _leads(explained, 3 * LEADS):
                event = known[index]
                spoiled = without_event(self._case, event, row, lasting)
                yield self._tested(*spoiled, event.effects, profiles[[row]])
            row = int(by_any[int(lasting) :].argmax()) + lasting
            spoiled = without_event(self._case, UNKNOWN_EVENT, row, lasting)
            if len(spoiled[1].observations.slots) > 1:  # one slot alone would fit any noise
                yield Suspect(*spoiled, by_any[row], tests.threshold(channels))

    def lines(self) -> Iterator[Suspect]:
        """An impedance far from the feeder file's."""
        causes, beliefs = self._placement.causes, self._case.beliefs
        throughout = self._tests.from_slot[0]
        explained = np.maximum(throughout[causes.line_r], throughout[causes.line_x])
        for (index,) in _leads(explained, 3 * LEADS):
            line = self._placement.connections.layout.lines[index]
            if line.is_switch or line.name in beliefs.suspect_lines:
                continue
            message = (
                f"line {line.name}: the voltage response contradicts its impedance, or that of "
                "a line in series with it, which was estimated freely instead"
            )
            doubted = replace(beliefs, suspect_lines=beliefs.suspect_lines | {line.name})
            yield self._tested(
                Finding(kind="line", subject=line.name, message=message),
                replace(self._case, beliefs=doubted),
                [causes.line_r[index], causes.line_x[index]],
                self._all_slots,
            )

    def _tested(
        self, finding: Finding, remedied: Case, effects: Sequence[int], profiles: RealArray
    ) -> Suspect:
        threshold = self._tests.threshold(len(effects) * len(profiles))
        return Suspect(finding, remedied, self._tests.joint(effects, profiles), threshold)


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
    return Suspect(finding, case.without([quantity], [point], row), explains, threshold)


def _leads(explained: RealArray, count: int = LEADS) -> list[list[int]]:
    """The places of the largest values."""
    largest = np.argsort(-explained, axis=None)[:count]
    largest = largest[explained.ravel()[largest] > 0]
    places: list[list[int]] = np.transpose(np.unravel_index(largest, explained.shape)).tolist()
    return places
