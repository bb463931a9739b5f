"""The feeder's limits, as linear bounds on a probe that hold over the whole operating range."""

import numpy as np
from numpy.typing import NDArray

from orchestrator.campaign.sections.limits import Limits
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.design.as_planned import AsPlanned
from orchestrator.probing.design.bound import FEATURES, LEVELS, STEPS, Bound
from orchestrator.probing.design.live_range import LiveRange
from orchestrator.probing.design.operating_range import OperatingRange, VoltageRange
from orchestrator.probing.situation import Situation

HEADROOM = 1.05  # on every sensitivity, for curvature and for conditions between the corners
NO_ALLOWANCE = 1e-12  # stands for zero, so that usage stays finite
TAILS = (1.5, 1.0)
"""Times `limits.model_sigmas`. The second serves only where the first leaves no probe."""
MOST_EXACT_PORTS = 512


class FeederLimits:
    """Voltage rows are each monitored port's rise, then each one's drop."""

    def __init__(
        self, situation: Situation, operating_range: OperatingRange, slow: tuple[int, ...]
    ) -> None:
        limits, monitored = situation.campaign.limits, operating_range.monitored
        by_corner = _by_corner(operating_range)
        of_voltages = _of_voltages(by_corner)
        is_live = operating_range.live.corroborated and operating_range.point.learned
        live = LiveRange(situation, operating_range) if is_live else None
        widest = live.widest() if live else _unread_range(operating_range, limits)
        self.spare_pu = _spare_pu(widest, limits)
        """How far each voltage is from its limit, at least."""
        self.levels = Bound(
            LEVELS,
            of_voltages,
            np.maximum(self.spare_pu, max(limits.u_margin_pu, NO_ALLOWANCE)),
            [f"the voltage at {name}" for name in monitored.port_names] * 2,
            slow,
        )
        self.steps = Bound(
            STEPS,
            of_voltages,
            np.full(len(self.spare_pu), limits.u_step_pu),
            [f"the voltage step at {name}" for name in monitored.port_names] * 2,
            slow,
        )
        self.currents = Bound(
            LEVELS,
            _of_currents(operating_range),
            _current_allowances(operating_range, limits),
            [f"the rating of {name}" for name in monitored.conductor_names],
            slow,
        )
        self.bounds = [b for b in (self.steps, self.levels, self.currents) if b.allowances.size]
        """Those that hold whichever agents act."""
        self.no_margin = [
            AsPlanned(by_corner, _spare_pu(live.likely(tail), limits), self.levels.names, slow)
            for tail in TAILS
            if live and limits.never_further_out
        ]
        """The voltages' limits themselves, for the plan as it stands: the more cautious first."""


def _spare_pu(voltages: VoltageRange, limits: Limits) -> RealArray:
    return np.append(limits.u_max_pu - voltages.highest_pu, voltages.lowest_pu - limits.u_min_pu)


def _unread_range(operating_range: OperatingRange, limits: Limits) -> VoltageRange:
    """The corners' extremes, widened to the whole range's where that leaves anything to spare.

    That takes a solution for each port. So on a large feeder it is done for the ports nearest to
    their limits and an even sample, and the rest are widened as much as any of those.
    """
    at_corners, by_controls = operating_range.corner_u_pu, operating_range.by_controls_pu()
    lowest, highest = at_corners.min(axis=1) - by_controls, at_corners.max(axis=1) + by_controls
    spare_pu = np.maximum(limits.u_max_pu - highest, lowest - limits.u_min_pu)
    ports = np.argsort(spare_pu)[(spare_pu <= 0).sum() :]
    if not ports.size:
        return VoltageRange(lowest, highest)
    if len(ports) > MOST_EXACT_PORTS:
        half = MOST_EXACT_PORTS // 2
        ports = np.union1d(ports[:half], ports[np.linspace(half, len(ports) - 1, half, dtype=int)])
    exact = operating_range.voltage_range(ports)
    lowest -= (lowest[ports] - exact.lowest_pu).max(initial=0.0)
    highest += (exact.highest_pu - highest[ports]).max(initial=0.0)
    lowest[ports], highest[ports] = exact
    return VoltageRange(lowest, highest)


def _current_allowances(operating_range: OperatingRange, limits: Limits) -> RealArray:
    monitored, expected = operating_range.monitored, operating_range.expected
    expected_kva = expected.to_currents @ expected.flow.state[:, 0]
    largest_kva = abs(expected_kva)
    for corner in operating_range.corners:
        added = corner.to_currents @ corner.flow.state[:, 0] - expected_kva
        # Regulators may carry the feeder past where this corner stopped, so go the whole way.
        largest_kva = np.maximum(largest_kva, abs(expected_kva + added / (corner.reach or 1)))
    largest_kva += abs(expected.to_currents @ operating_range.capacitor_responses()).sum(axis=1)
    margins_kva = np.maximum(limits.rating_margin * monitored.ratings_kva, NO_ALLOWANCE)
    allowances: RealArray = np.maximum(monitored.ratings_kva - largest_kva, margins_kva)
    return allowances


def _by_corner(operating_range: OperatingRange) -> NDArray[np.float32]:
    """The voltages' sensitivities, as `AsPlanned` takes them."""
    shape = len(operating_range.monitored.ports), 2 * operating_range.into_ports.shape[1]
    by_corner = np.empty((len(operating_range.corners), *shape), dtype=np.float32)
    for corner, rises in zip(operating_range.corners, by_corner, strict=True):
        extension, reduced = corner.by_inverter
        to_rises = (operating_range.to_rises(corner) @ extension).real
        rises[:] = to_rises.astype(np.float32) @ reduced.astype(np.float32)
    return by_corner


def _of_voltages(by_corner: NDArray[np.float32]) -> RealArray:
    """Their sensitivities as `Bound` takes them, covering every corner."""
    least, most = by_corner.min(axis=0), by_corner.max(axis=0)
    ports, count = len(least), least.shape[1] // 2
    centre, width = (most + least) / 2, (most - least) / 2
    width = HEADROOM * width + (HEADROOM - 1) * abs(centre)
    centre, width = (x.T.copy().reshape(2, count, ports).swapaxes(0, 1) for x in (centre, width))
    sensitivities = np.zeros((count, FEATURES, 2 * ports))
    rises, drops = sensitivities[:, :4, :ports], sensitivities[:, :4, ports:]
    rises[:, :2], rises[:, 2:] = centre, width
    drops[:, :2], drops[:, 2:] = -rises[:, :2], rises[:, 2:]
    return sensitivities


def _of_currents(operating_range: OperatingRange) -> RealArray:
    """The most current that a kVA can add, at whatever power factor and corner."""
    shape = len(operating_range.monitored.ratings_kva), operating_range.into_ports.shape[1]
    doubled = np.zeros(shape)
    for corner in operating_range.corners:
        extension, reduced = corner.by_inverter
        to_currents, (by_p, by_q) = corner.to_currents @ extension, np.hsplit(reduced, 2)
        # The current is (a * s + b * conj(s)) / 2, so at most (|a| + |b|) |s| / 2.
        a, b = (to_currents @ (by_p + turn * by_q) for turn in (-1j, 1j))
        np.maximum(doubled, abs(a) + abs(b), out=doubled)
    sensitivities = np.zeros((shape[1], FEATURES, shape[0]))
    sensitivities[:, 4] = HEADROOM / 2 * doubled.T
    return sensitivities
