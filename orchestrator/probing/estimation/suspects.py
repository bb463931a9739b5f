"""The faults that the residuals point to, each with the case that is left once it is removed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.residual_tests import ResidualTests
from orchestrator.probing.estimation.results import Finding
from orchestrator.probing.placement import THETA, P, Q, U

LEADS = 4  # of each kind, to follow up with a joint test
CURVATURE = 5e-4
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
    found = [suspect for suspect in found if suspect.explains > suspect.threshold]
    # A gross fault bends the linearisation, which favours suspects with many amounts to spare.
    unexplained = fit.chi_square - max((suspect.explains for suspect in found), default=0)
    roughness = max(1.0, unexplained / fit.degrees_of_freedom) + CURVATURE * fit.chi_square
    found.sort(key=lambda suspect: roughness * suspect.threshold - suspect.explains)
    distinct: dict[str, Suspect] = {}
    for suspect in found:
        distinct.setdefault(suspect.finding.message, suspect)
    return list(distinct.values())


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
        self._read = ~np.isnan(case.observations.values) & (self._effect >= 0)[:, None]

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
        by_point = (leading[self._effect] * self._read.any(axis=1)).max(axis=0)
        devices = self._placement.point_devices
        for device_id in dict.fromkeys(
            devices[point].id for (point,) in _leads(by_point, 3 * LEADS)
        ):
            points = self._case.points_of(device_id)
            for part, quantities in SENSOR_PARTS.items():
                read = self._read[np.ix_(quantities, range(len(self._slots)), points)].any(axis=1)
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
        tests, steps = self._tests, self._steps()
        first, last = ([effects[end] for _, effects in steps] for end in (0, -1))
        channels = len(self._placement.channel_point)
        for lasting, by_effect, by_any in (
            (False, tests.in_slot, tests.any_in_slot()),
            (True, tests.from_slot, tests.any_from_slot()),
        ):
            profiles = np.triu(np.ones_like(self._each_slot)) if lasting else self._each_slot
            explained = np.maximum(by_effect[:, first], by_effect[:, last])
            explained[0] *= not lasting
            for row, step in _leads(explained, 3 * LEADS):
                what, effects = steps[step]
                yield self._tested(*self._spoiled(row, lasting, what), effects, profiles[[row]])
            row = int(by_any[int(lasting) :].argmax()) + lasting
            spoiled = self._spoiled(row, lasting, "a change in the feeder")
            yield Suspect(*spoiled, by_any[row], tests.threshold(channels))

    def _steps(self) -> list[tuple[str, list[int]]]:
        causes, layout = self._placement.causes, self._placement.connections.layout
        steps = [
            (f"a load step near bus {load.bus}", [causes.p[i], causes.q[i]])
            for i, load in enumerate(self._placement.loads)
        ]
        steps.append(("a step in the source voltage", [causes.source[0]]))
        steps += [
            (f"a tap change at {unit.name}", [effect])
            for unit, effect in zip(layout.regulators, causes.taps, strict=True)
        ]
        return steps + [
            (f"the switching of {unit.name}", [effect])
            for unit, effect in zip(layout.capacitors, causes.capacitors, strict=True)
        ]

    def _spoiled(self, row: int, lasting: bool, what: str) -> tuple[Finding, Case]:
        rows = range(len(self._slots))
        if lasting and row == 1:  # all that the readings can say is that the first slot differs
            row, lasting = 0, False
        dropped = rows[row : row + 1]
        if lasting:
            dropped = rows[:row] if row <= len(rows) / 2 else rows[row:]
        numbers = ", ".join(str(self._slots[each]) for each in dropped)
        message = f"slot {self._slots[row]}: spoiled by what looks like {what}; dropped {numbers}"
        kept = self._case.in_slots([each for each in rows if each not in dropped])
        finding = Finding(kind="slot", subject=str(self._slots[row]), message=message)
        return finding, kept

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
                f"{line.name}: the voltage response contradicts its impedance, or that of a line "
                "in series with it, which was estimated freely instead"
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
