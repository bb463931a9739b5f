"""Each kind of fault, tested at the few places where the residuals make it likeliest."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from orchestrator.grid.feeder import Mask, RealArray
from orchestrator.probing.channels import THETA, P, Q, U
from orchestrator.probing.diagnosis.events import UNKNOWN_EVENT, events, without_event
from orchestrator.probing.diagnosis.residual_tests import ResidualTests
from orchestrator.probing.diagnosis.suspect import (
    NEARLY,
    Suspect,
    dropped_part,
    shared_angle_offset,
    wild_reading,
)
from orchestrator.probing.estimation.case import Case
from orchestrator.probing.estimation.fit import Fit
from orchestrator.probing.estimation.results import Finding

LEADS = 4  # of each kind, to follow up with a joint test
STRAINED = 3.5  # of its prior: a line that one cycle moves this far is looked into
SENSOR_PARTS = {
    "voltage": (U,),
    "angle": (THETA,),
    "voltage and angle": (U, THETA),
    "power": (P, Q),
    "voltage and power": (U, THETA, P, Q),
}


class Candidates:
    def __init__(self, case: Case, fit: Fit) -> None:
        self._case, self._fit, self._tests = case, fit, ResidualTests(fit)
        self._placement = placement = case.placement
        self._slots, self._values = case.observations.slots, case.observations.values
        parameters, channels, loads = placement.parameters, placement.channels, len(placement.loads)
        self._effect = np.full((4, len(placement.points)), -1)  # of each quantity and point
        self._effect[channels.quantity, channels.point] = parameters.count + np.arange(
            channels.count
        )
        self._effect[P : Q + 1, placement.inputs] = parameters.p[loads:], parameters.q[loads:]
        self._read: Mask = ~np.isnan(self._values) & (self._effect >= 0)[:, None]
        self._was_read = np.logical_or.reduce(self._read, axis=1)
        # Equal values in every slot are evidence of their own.
        highest, lowest = (each.reduce(self._values, axis=1) for each in (np.fmax, np.fmin))
        self._frozen = (highest == lowest) & (self._read.sum(axis=1) > 2) & ~placement.scada

    def alarmed(self, share: float) -> bool:
        """Whether any quick test passes this share of its threshold."""
        tests, slots = self._tests, len(self._slots)
        watched = np.ones(len(tests.in_any_way), dtype=bool)
        if not self._fit.model.stated:
            at = self._fit.model.x
            watched[at.effects[at.load_p]] = watched[at.effects[at.load_q]] = False
        one = max(tests.in_slot[:, watched].max(), tests.from_slot[:, watched].max())
        shapes = tests.any_shape(np.vstack([tests.each_slot, tests.onwards])).max()
        frozen = tests.in_any_way[self._effect[self._frozen]].max(initial=0.0)
        return bool(
            one > share * tests.threshold(1)
            or self._strain().max(initial=0.0) > STRAINED
            or shapes > tests.threshold(self._placement.channels.count)
            or tests.in_any_way[watched].max() > share * tests.threshold(slots)
            or frozen > _frozen_threshold(slots)
            or max(self._in_proportion().values(), default=0.0) > share * tests.threshold(1)
            or self._shared_angle > tests.threshold(1)
        )

    def readings(self) -> Iterator[Suspect]:
        """One wild value."""
        tests = self._tests
        explained = tests.in_slot[:, self._effect].transpose(1, 0, 2) * self._read
        explained[:, :, self._placement.scada] = 0
        for quantity, row, point in _leads(explained):
            exactly = tests.joint([self._effect[quantity, point]], tests.each_slot[[row]])
            yield wild_reading(self._case, (quantity, row, point), exactly, tests.threshold(1))

    def sensors(self) -> Iterator[Suspect]:
        """Part of a device that is wrong throughout: by a constant, by a factor or in any way."""
        by_point = self._tests.in_any_way[self._effect] * self._was_read
        devices, scaled = self._placement.point_devices, self._in_proportion()
        leading = [point for (point,) in _leads(by_point.max(axis=0), 3 * LEADS)]
        leading += [point for (point,) in _leads((by_point * self._frozen).max(axis=0), LEADS)]
        ids = [devices[point].id for point in leading] + sorted(scaled, key=lambda x: -scaled[x])[
            :2
        ]
        for device_id in dict.fromkeys(ids):
            yield from self._sensor(device_id)

    def _sensor(self, device_id: str) -> Iterator[Suspect]:
        points, tests = self._case.points_of(device_id), self._tests
        places = {}
        for part, quantities in SENSOR_PARTS.items():
            read = self._was_read[np.ix_(quantities, points)]
            if read[0].any() and read[-1].any():
                rows, columns = read.nonzero()
                places[part] = np.array(quantities)[rows], np.array(points)[columns]
        groups = [self._effect[place].tolist() for place in places.values()]
        in_any_way = tests.free(groups) if groups else []
        for (part, place), effects, free in zip(places.items(), groups, in_any_way, strict=True):
            stuck, amounts = self._frozen[place].all(), len(effects) * len(self._slots)
            symptom = "is stuck" if stuck else "disagrees with the others"
            finding = dropped_part(device_id, part, symptom)
            remedied = self._case.without(SENSOR_PARTS[part], points)
            threshold = _frozen_threshold(amounts) if stuck else tests.threshold(amounts)
            yield Suspect(finding, remedied, free, threshold)
            yield Suspect(finding, remedied, tests.constant(effects), tests.threshold(len(effects)))
            if part == "power":
                series = self._steady[place[0], :, place[1]]
                yield Suspect(finding, remedied, tests.shaped(effects, series), tests.threshold(1))

    def sensor_pairs(self) -> Iterator[Suspect]:
        """Two voltage sensors that are both off, and so can make their sound neighbours look it."""
        tests, devices = self._tests, self._placement.point_devices
        leading = _leads(tests.from_slot[0, self._effect[U]] * self._was_read[U], 12 * LEADS)
        ids = list(dict.fromkeys(devices[point].id for (point,) in leading))[: 4 * LEADS]
        points = {
            id_: [x for x in self._case.points_of(id_) if self._was_read[U, x]] for id_ in ids
        }
        effects = {id_: self._effect[U, points[id_]].tolist() for id_ in ids}
        alone = {id_: tests.constant(effects[id_]) for id_ in ids}
        together = {
            (a, b): tests.constant(effects[a] + effects[b]) for a, b in combinations(ids, 2)
        }
        for pair in sorted(together, key=lambda pair: -together[pair])[:LEADS]:
            each_its_own = [tests.threshold(len(effects[id_])) for id_ in pair]
            if together[pair] - max(alone.values()) > max(each_its_own):
                first, second = (
                    dropped_part(x, "voltage", "disagrees with the others") for x in pair
                )
                remedied = self._case.without([U], points[pair[0]] + points[pair[1]])
                yield Suspect(first, remedied, together[pair], sum(each_its_own), (second,))

    def angle_reference(self) -> Iterator[Suspect]:
        """All angles off by the same amount. A learned model always allows for that."""
        if self._shared_angle:
            suspect = shared_angle_offset(self._case)
            yield replace(suspect, explains=self._shared_angle, threshold=self._tests.threshold(1))

    def slots(self) -> Iterator[Suspect]:
        """Something in the feeder that changed for one slot, or from one slot on."""
        if len(self._slots) < 2:
            return
        tests, known = self._tests, events(self._case)
        first, last = ([event.effects[end] for event in known] for end in (0, -1))
        for lasting, by_effect, profiles in (
            (False, tests.in_slot, tests.each_slot),
            (True, tests.from_slot, tests.onwards),
        ):
            explained = np.maximum(by_effect[:, first], by_effect[:, last])
            explained[0] *= not lasting
            for row, index in _leads(explained, 3 * LEADS):
                event = known[index]
                explains = tests.joint(event.effects, profiles[[row]])
                threshold = tests.threshold(len(event.effects))
                if explains > NEARLY * threshold:  # the remedy may have to rebuild the feeder
                    spoiled = without_event(self._case, event, row, lasting)
                    yield Suspect(*spoiled, explains, threshold)
            by_any = tests.any_shape(profiles)
            row = int(by_any[int(lasting) :].argmax()) + lasting
            spoiled = without_event(self._case, UNKNOWN_EVENT, row, lasting)
            if len(spoiled[1].observations.slots) > 1:  # one slot alone would fit any noise
                yield Suspect(
                    *spoiled, by_any[row], tests.threshold(self._placement.channels.count)
                )

    def lines(self) -> Iterator[Suspect]:
        """An impedance far from the feeder file's."""
        parameters, suspicions, tests = (
            self._placement.parameters,
            self._case.suspicions,
            self._tests,
        )
        throughout = np.maximum(
            tests.from_slot[0, parameters.line_r], tests.from_slot[0, parameters.line_x]
        )
        for (index,) in _leads(throughout, 2 * LEADS) + _leads(self._strain(), LEADS):
            line = self._placement.layout.lines[index]
            if line.is_switch or line.name in suspicions.lines:
                continue
            message = (
                f"line {line.name}: the voltage response contradicts its impedance, or that of "
                "a line in series with it, which was estimated freely instead"
            )
            yield Suspect(
                Finding(kind="line", subject=line.name, message=message),
                replace(
                    self._case, suspicions=replace(suspicions, lines=suspicions.lines | {line.name})
                ),
                tests.of_line(index),
                tests.threshold(2),
            )

    @cached_property
    def _shared_angle(self) -> float:
        """What one offset of all the angles would explain."""
        effects = self._effect[THETA, self._was_read[THETA]]
        if len(effects) < 2 or not self._fit.model.stated or self._case.suspicions.angle_reference:
            return 0.0
        return self._tests.shared(effects)

    @cached_property
    def _steady(self) -> RealArray:
        """The values. A test by a sensor's own noise would find that no voltage follows it."""
        values: RealArray = np.nan_to_num(self._values)
        values[P : Q + 1, :, self._placement.inputs] = self._fit.model.steady_inputs
        return values

    def _strain(self) -> RealArray:
        """How far this cycle has moved each line's r or x, in the prior's standard deviations."""
        model = self._fit.model
        moved = model.prior.moves(self._fit.xi + self._fit.step - model.recalled)
        sigmas = abs(moved) / np.maximum(model.prior.sigmas, 1e-300)
        return np.asarray(np.maximum(sigmas[model.x.line_r], sigmas[model.x.line_x]))

    def _in_proportion(self) -> dict[str, float]:
        """For each inverter: a quick test of an error in proportion to its own steps."""
        if len(self._slots) < 2:
            return {}
        placement = self._placement
        effects = self._effect[P : Q + 1, placement.inputs]
        series = self._fit.model.steady_inputs
        ids = [placement.point_devices[point].id for point in placement.inputs]
        ids_once, owners = np.unique(ids, return_inverse=True)
        statistics = self._tests.in_contrasts(
            effects.ravel(), series.mT.reshape(effects.size, len(self._slots)), np.tile(owners, 2)
        )
        return dict(zip(ids_once.tolist(), statistics.tolist(), strict=True))


def _frozen_threshold(amounts: int) -> float:
    """A rounded reading may stand still by chance, but then it fits."""
    return amounts + 4 * math.sqrt(2 * amounts)


def _leads(explained: RealArray, count: int = LEADS) -> list[list[int]]:
    """The places of the largest values."""
    largest = np.argsort(-explained, axis=None)[:count]
    largest = largest[explained.ravel()[largest] > 0]
    places: list[list[int]] = np.transpose(np.unravel_index(largest, explained.shape)).tolist()
    return places
