"""The feeder's limits on a probe: a linear bound to design with, and the power flow to confirm."""

import numpy as np

from orchestrator.campaign.sections.limits import Limits
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.design.bound import LEVELS, STEPS, Bound, with_nominal_ends
from orchestrator.probing.design.live_range import live_range
from orchestrator.probing.design.operating_range import COLLAPSE_PU, Corner, OperatingRange
from orchestrator.probing.design.plan import SlotVoltages
from orchestrator.probing.situation import Situation

HEADROOM = 1.05  # on every slope, for curvature and for conditions between the corners
NO_ALLOWANCE = 1e-12  # stands for zero, so that usage stays finite
BINDING = 0.8  # a limit that is used this much is what holds the probes back
ATTEMPTS = 8
CASES = 6  # changes of slot that the power flow confirms, for each kind of limit


class SafetyScreen:
    """Voltage rows are each monitored port's rise, then each one's drop."""

    def __init__(self, situation: Situation, slow: tuple[int, ...] = ()) -> None:
        """`slow` has the columns of the inverters that do not settle within a slot."""
        limits = situation.campaign.limits
        self._range = operating_range = OperatingRange(situation)
        monitored = operating_range.monitored
        self.notes = _cover(operating_range)
        if (reach := min(corner.reach for corner in operating_range.corners)) < 1:
            self.notes.append(
                f"With its taps held, the feeder would sink to {COLLAPSE_PU} pu {reach:.0%} of the "
                "way to the worst corner of the anticipated range. The plan is proved that far."
            )
        voltage_slopes, current_slopes = _slopes(operating_range)
        names = [f"the voltage at {name}" for name in monitored.port_names] * 2
        if operating_range.live.corroborated and operating_range.point.learned:
            lowest, highest = live_range(situation, operating_range)
        else:
            lowest, highest = _anticipated_range(operating_range, limits)
        self._spare_pu = np.concatenate([limits.u_max_pu - highest, lowest - limits.u_min_pu])
        allowances = np.maximum(self._spare_pu, max(limits.u_margin_pu, NO_ALLOWANCE))
        self.levels = Bound(LEVELS, voltage_slopes, allowances, names, slow)
        self.steps = Bound(
            STEPS,
            voltage_slopes,
            np.full(len(names), limits.u_step_pu),
            [f"the voltage step at {name}" for name in monitored.port_names] * 2,
            slow,
        )
        self.currents = Bound(
            LEVELS,
            current_slopes,
            _current_allowances(operating_range, limits),
            [f"the rating of {name}" for name in monitored.conductor_names],
            slow,
        )
        self.bounds = [b for b in (self.steps, self.levels, self.currents) if b.allowances.size]

    def confirmed(self, probe: ComplexArray) -> tuple[ComplexArray, str | None]:
        """The probe, scaled down if the bound or the power flow asks for it, and its limit."""
        usages = [bound.usage(probe) for bound in self.bounds]
        most, name = max(
            (usage.max(), bound.names[usage.max(axis=0).argmax()])
            for bound, usage in zip(self.bounds, usages, strict=True)
        )
        probe = probe / max(most, 1.0)
        for _ in range(ATTEMPTS):
            found = self._usage_by_power_flow(probe)
            if found <= 1:
                return probe, name if most > BINDING else None
            probe = probe / (1.02 * found)
        return 0 * probe, name

    def margin_used(self, probe: ComplexArray) -> tuple[float, str]:
        """The most that any voltage may go past its limit, or further out, and which that is."""
        beyond_pu = self.levels.effects(probe).max(axis=0) - np.maximum(self._spare_pu, 0)
        return max(float(beyond_pu.max()), 0.0), self.levels.names[int(beyond_pu.argmax())]

    def expected_u_pu(self, probe: ComplexArray) -> RealArray:
        """By monitored port and slot, from the nominal before the probe to the nominal after it."""
        operating_range, slots = self._range, with_nominal_ends(probe)
        return operating_range.monitored.u_pu(
            operating_range.probed(operating_range.expected, slots)
        )

    def envelope(self, probe: ComplexArray, u_pu: RealArray) -> tuple[SlotVoltages, ...]:
        rises, drops = (half.max(axis=1) for half in np.hsplit(self.levels.effects(probe), 2))
        steps = self.steps.effects(probe).max(axis=1)
        rises, drops, steps = (
            np.append(0, np.maximum(worst[:-1], worst[1:])) for worst in (rises, drops, steps)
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
            for slot in range(len(probe) + 1)
        )

    def _usage_by_power_flow(self, probe: ComplexArray) -> float:
        """At every corner, with the agents that are worst for each kind of limit."""
        before, after = self.steps.tightest_states(probe, CASES)
        held = [bound.tightest_states(probe, CASES)[1] for bound in self.bounds[1:]]
        outputs = np.vstack([before, after, *held])
        try:
            return max(self._usage_at(each, outputs, len(before)) for each in self._range.corners)
        except PowerFlowError:
            return 2.0

    def _usage_at(self, corner: Corner, outputs: ComplexArray, steps: int) -> float:
        """The first rows of `outputs` are the states before `steps` steps, and the next, after."""
        monitored = self._range.monitored
        states = self._range.probed(corner, np.vstack([outputs, 0 * outputs[:1]]))
        u_pu = monitored.u_pu(states)
        currents_kva = np.abs(monitored.to_currents(corner.flow.network) @ states)
        rises = u_pu - u_pu[:, -1:]
        jumps = u_pu[:, steps : 2 * steps] - u_pu[:, :steps]
        changes = [
            (self.levels, np.vstack([rises, -rises])),
            (self.steps, np.vstack([jumps, -jumps])),
            (self.currents, currents_kva - currents_kva[:, -1:]),
        ]
        return max(
            float((change.max(axis=1) / bound.allowances).max(initial=0.0))
            for bound, change in changes
        )


def critical_rows(bound: Bound, samples: ComplexArray) -> Bound:
    """The few rows that are tightest for some inverter alone or some sample, to design with."""
    p, q, abs_p, abs_q, size = (bound.slopes / bound.allowances).transpose(1, 0, 2)
    alone = [
        slope.argmax(axis=1)
        for centre, width in ((p, abs_p), (q, abs_q))
        for slope in (width + size + centre, width + size - centre)
    ]
    together = np.argsort(-bound.usage(samples), axis=1)[:, :2].ravel()
    return bound.only(np.unique(np.concatenate([*alone, together])))


def _cover(operating_range: OperatingRange) -> list[str]:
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


def _anticipated_range(
    operating_range: OperatingRange, limits: Limits
) -> tuple[RealArray, RealArray]:
    at_corners = operating_range.corner_u_pu
    lowest, highest = at_corners.min(axis=1), at_corners.max(axis=1)
    # Where the corners already leave nothing, the full range cannot leave less.
    roomy = np.maximum(limits.u_max_pu - highest, lowest - limits.u_min_pu) > 0
    if roomy.any():
        lowest[roomy], highest[roomy] = operating_range.voltage_range(np.flatnonzero(roomy))
    return lowest, highest


def _current_allowances(operating_range: OperatingRange, limits: Limits) -> RealArray:
    monitored, expected = operating_range.monitored, operating_range.expected.flow
    to_currents = monitored.to_currents(expected.network)
    expected_kva = to_currents @ expected.state[:, 0]
    largest_kva = abs(expected_kva)
    for corner in operating_range.corners:
        added = monitored.to_currents(corner.flow.network) @ corner.flow.state[:, 0] - expected_kva
        # Regulators may carry the feeder past where this corner stopped, so go the whole way.
        largest_kva = np.maximum(largest_kva, abs(expected_kva + added / (corner.reach or 1)))
    largest_kva += abs(to_currents @ operating_range.capacitor_responses()).sum(axis=1)
    margins_kva = np.maximum(limits.rating_margin * monitored.ratings_kva, NO_ALLOWANCE)
    allowances: RealArray = np.maximum(monitored.ratings_kva - largest_kva, margins_kva)
    return allowances


def _slopes(operating_range: OperatingRange) -> tuple[RealArray, RealArray]:
    """The voltages' and the currents' slopes, as `Bound` takes them, covering every corner."""
    monitored, count = operating_range.monitored, operating_range.into_ports.shape[1]
    per_unit = np.vstack([np.eye(count), 1j * np.eye(count)])
    least, most, gains = np.array(np.inf), np.array(-np.inf), np.array(0.0)
    for corner in operating_range.corners:
        response = operating_range.response(corner, per_unit)
        rises = operating_range.along_voltages(corner, response)
        least, most = np.minimum(least, rises), np.maximum(most, rises)
        per_kw, per_kvar = np.hsplit(monitored.to_currents(corner.flow.network) @ response, 2)
        # The most current that a kVA can add, at whatever power factor.
        gains = np.maximum(gains, (abs(per_kw + 1j * per_kvar) + abs(per_kw - 1j * per_kvar)) / 2)

    least, most = (np.stack(np.vsplit(each.T, 2), axis=1) for each in (least, most))
    centre, width = (most + least) / 2, (most - least) / 2
    width = HEADROOM * width + (HEADROOM - 1) * abs(centre)
    voltage_slopes = np.zeros((count, 5, 2 * len(monitored.ports)))
    voltage_slopes[:, :2], voltage_slopes[:, 2:4] = np.dstack([centre, -centre]), np.tile(width, 2)
    current_slopes = np.zeros((count, 5, len(monitored.ratings_kva)))
    current_slopes[:, 4] = HEADROOM * gains.T
    return voltage_slopes, current_slopes
