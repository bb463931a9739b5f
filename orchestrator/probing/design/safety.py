"""The safety screen: it cuts a probe to the feeder's limits, and the power flow confirms it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.probing.design.as_planned import AsPlanned
from orchestrator.probing.design.bound import Bound, with_nominal_ends
from orchestrator.probing.design.feasible_set import FeasibleSet
from orchestrator.probing.design.feeder_limits import FeederLimits
from orchestrator.probing.design.one_sided import one_sided
from orchestrator.probing.design.operating_range import COLLAPSE_PU, Corner, OperatingRange
from orchestrator.probing.design.plan import SlotVoltages
from orchestrator.probing.situation import Situation

BINDING = 0.8  # a limit that is used this much is what holds the probes back
ATTEMPTS = 8
CASES = 6  # changes of slot that the power flow confirms, for each kind of limit
UNRESOLVED_PU = 1e-5  # by the power flows that confirm
LEAST_SWING = 0.02  # of the design's: a one-sided probe that keeps less is not worth making
INSIDE = 1 - 1e-9  # keeps rounding from carrying a setpoint past a rating
NEGLIGIBLE = 1e-6  # as a share of an inverter's rating


@dataclass(frozen=True)
class Screened:
    """A probe that is safe, and what it can do to the voltages."""

    probe: ComplexArray
    limited_by: str | None
    one_sided_since: str | None
    voltages: tuple[SlotVoltages, ...]
    largest_step_pu: float
    margin_used_pu: float
    notes: tuple[str, ...]


class _Cut(NamedTuple):
    """A probe, its usage of each bound, and the share of it that is safe."""

    probe: ComplexArray
    usages: list[RealArray]
    scale: float
    limited_by: str | None
    one_sided_since: str | None


class SafetyScreen:
    """It is built anew for every plan, from the present state and readings."""

    def __init__(self, situation: Situation, slow: tuple[int, ...] = ()) -> None:
        """`slow` has the columns of the inverters that do not settle within a slot."""
        self._range = OperatingRange(situation)
        self._notes = _cover_readings(self._range)
        if (reach := min(corner.reach for corner in self._range.corners)) < 1:
            self._notes.append(
                f"The limits are proved for only {reach:.0%} of the anticipated range: with more "
                f"load and its taps held, the feeder would sink below {COLLAPSE_PU} pu. Probes are "
                "small here; a forecast with a lower limits.load_range allows larger ones."
            )
        self.limits = FeederLimits(situation, self._range, slow)

    def screen(self, probe: ComplexArray, feasible: FeasibleSet) -> Screened:
        """Makes any probe safe, whoever designed it."""
        designed, notes = INSIDE * feasible.fit(probe), list(self._notes)
        cut = self._cut(designed, feasible, next(iter(self.limits.no_margin), None))
        for no_margin in self.limits.no_margin[1:]:
            cut = cut if cut.scale else self._cut(designed, feasible, no_margin)
        if cut.one_sided_since and not cut.scale:
            notes.append(
                f"This cycle only measures: {cut.one_sided_since}, and any probe could take a "
                "voltage further out. Its estimate is as usable. With limits.never_further_out: "
                "false, it would probe within the margin."
            )
        probe = cut.scale * cut.probe
        probe *= abs(probe).max(axis=0) > NEGLIGIBLE * feasible.kva
        steps_pu = cut.scale * cut.usages[0] * self.limits.steps.allowances
        levels_pu = cut.scale * cut.usages[1] * self.limits.levels.allowances
        beyond_pu = levels_pu.max(axis=0) - np.maximum(self.limits.spare_pu, 0)
        states = self._range.probed(self._range.expected, with_nominal_ends(probe))
        u_pu = self._range.monitored.u_pu(states)
        return Screened(
            probe=probe,
            limited_by=cut.limited_by,
            one_sided_since=cut.one_sided_since,
            voltages=_by_slot(u_pu, levels_pu, steps_pu),
            largest_step_pu=np.abs(np.diff(u_pu)).max(),
            margin_used_pu=max(float(beyond_pu.max()), 0.0),
            notes=(*notes, *self._margin_notes(u_pu, beyond_pu)),
        )

    def _cut(
        self, designed: ComplexArray, feasible: FeasibleSet, no_margin: AsPlanned | None
    ) -> _Cut:
        bounds: list[Bound | AsPlanned] = [*self.limits.bounds, *filter(None, [no_margin])]
        probe, since, least = designed, None, 0.0
        if no_margin and no_margin.usage(probe).max() > 1:
            probe = INSIDE * feasible.fit(one_sided(probe, feasible, bounds))
            since = no_margin.near_limits
            least = LEAST_SWING * _swing(designed) / max(_swing(probe), 1e-100)
        usages = [bound.usage(probe) for bound in bounds]
        most, name = max(
            (float(usage.max()), bound.names[usage.max(axis=0).argmax()])
            for bound, usage in zip(bounds, usages, strict=True)
        )
        scale = self._confirmed_scale(probe, usages, no_margin, 1 / max(most, 1.0), least)
        return _Cut(probe, usages, scale, name if most > BINDING or scale < 1 else None, since)

    def _margin_notes(self, u_pu: RealArray, beyond_pu: RealArray) -> list[str]:
        """Only where the plan as it stands is expected to use the margin."""
        limits, rises_pu = self._range.limits, u_pu - u_pu[:, :1]
        expected_pu = np.append(
            np.minimum(u_pu - limits.u_max_pu, rises_pu).max(axis=1),
            np.minimum(limits.u_min_pu - u_pu, -rises_pu).max(axis=1),
        )
        row = int(expected_pu.argmax())
        if self.limits.no_margin or expected_pu[row] < UNRESOLVED_PU:
            return []
        return [
            f"This plan uses limits.u_margin_pu: it is expected to take "
            f"{self.limits.levels.names[row]} {expected_pu[row]:.2g} pu past its limit, or further "
            f"out, and at worst any voltage {beyond_pu.max():.2g} pu. A margin of 0 forbids that."
        ]

    def _confirmed_scale(
        self,
        probe: ComplexArray,
        usages: list[RealArray],
        no_margin: AsPlanned | None,
        scale: float,
        least: float,
    ) -> float:
        """At every corner, with the agents that are worst for each limit. Zero below `least`."""
        limits = self.limits
        (before, after), *others = (
            bound.tightest_states(probe, usage, CASES)
            for bound, usage in zip(limits.bounds, usages, strict=False)
        )
        tightest = np.argsort(-usages[-1][:-1].max(axis=1))[: CASES if no_margin else 0]
        cases = [before, after, probe[tightest], *(held for _, held in others), 0 * probe[:1]]
        outputs, columns = np.unique(np.vstack(cases), axis=0, return_inverse=True)
        by_case = np.split(columns, np.cumsum([len(each) for each in cases[:3]]))
        for _ in range(ATTEMPTS):
            if scale < least:
                break
            try:
                found = max(
                    self._usage_at(x, scale * outputs, by_case, no_margin)
                    for x in self._range.corners
                )
            except PowerFlowError:
                found = 2.0
            if found <= 1:
                return scale
            scale /= 1.02 * found
        return 0.0

    def _usage_at(
        self,
        corner: Corner,
        outputs: ComplexArray,
        by_case: list[IndexArray],
        no_margin: AsPlanned | None,
    ) -> float:
        """`by_case` has the rows of `outputs` before and after steps, as planned, and the rest."""
        limits, (before, after, planned, (*_, still)) = self.limits, by_case
        states = self._range.probed(corner, outputs)
        u_pu, currents_kva = self._range.monitored.u_pu(states), abs(corner.to_currents @ states)
        rises = u_pu - u_pu[:, [still]]
        added_kva = currents_kva.max(axis=1) - currents_kva[:, still]
        shares = [
            _either_way(rises) / limits.levels.allowances,
            _either_way(u_pu[:, after] - u_pu[:, before]) / limits.steps.allowances,
            added_kva / limits.currents.allowances,
        ]
        if no_margin:
            allowances = no_margin.allowances + UNRESOLVED_PU
            shares.append(_either_way(rises[:, planned]) / allowances)
        return float(np.concatenate(shares).max())


def _either_way(rises_pu: RealArray) -> RealArray:
    """Each port's largest rise, then each one's largest drop."""
    return np.append(rises_pu.max(axis=1), -rises_pu.min(axis=1))


def _swing(probe: ComplexArray) -> float:
    return float(np.linalg.norm(probe - probe.mean(axis=0)))


def _by_slot(
    u_pu: RealArray, levels_pu: RealArray, steps_pu: RealArray
) -> tuple[SlotVoltages, ...]:
    """`u_pu` is by port and slot, with nominal at both ends. The others are by change of slot."""
    rises, drops, steps = (
        np.append(0, np.maximum(worst[:-1], worst[1:]))
        for worst in (each.max(axis=1) for each in (*np.hsplit(levels_pu, 2), steps_pu))
    )
    return tuple(
        SlotVoltages(
            slot=slot,
            u_min_pu=u_pu[:, slot].min(),
            u_max_pu=u_pu[:, slot].max(),
            drop_pu=drops[slot],
            rise_pu=rises[slot],
            step_pu=steps[slot],
        )
        for slot in range(len(steps))
    )


def _cover_readings(operating_range: OperatingRange) -> list[str]:
    """Widen the source's range until it takes in every live reading."""
    live = operating_range.live
    if not live.ids:
        return []
    read_pu, ids = live.u_pu, live.ids
    lowest, highest = operating_range.voltage_range(live.ports)
    outside = np.maximum(lowest - read_pu, read_pu - highest)
    worst = int(outside.argmax())
    if outside[worst] <= 0:
        return []
    operating_range.widen_source(min(outside[worst], 1 - COLLAPSE_PU))
    return [
        f"{ids[worst]} reads {read_pu[worst]:.3f} pu, outside the anticipated "
        f"{lowest[worst]:.3f} to {highest[worst]:.3f}, so the range was widened."
    ]
