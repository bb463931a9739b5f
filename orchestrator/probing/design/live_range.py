"""Each voltage's range with no probe, from what the inverters read as the cycle began.

A voltage is a nearby reading plus their difference, in which the source and the taps upstream
cancel. Its range is the union of those that its two best devices give, so that one faulty sensor
cannot narrow it.
"""

from typing import NamedTuple

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.design.controls import HELD_SIGMA_PU
from orchestrator.probing.design.live_voltages import WITNESSES
from orchestrator.probing.design.operating_range import OperatingRange, VoltageRange
from orchestrator.probing.situation import Situation

DRAWS = 96
TAIL = 2.0
"""Times `limits.model_sigmas`: one spread stands for all parameters, and loads have long tails."""
SOURCE_DRIFTS = 10.0
"""How far the source may wander between a reading and the probe, in `source_drift_pu`."""
SETPOINT_HANDICAP = 2.0
"""A setpoint stands in for a reading only where it gives a range this many times narrower."""


class _References(NamedTuple):
    """Voltages from which the others are reckoned."""

    ports: IndexArray
    u_pu: RealArray
    sigmas_pu: RealArray

    def joined(self, other: "_References") -> "_References":
        return _References(
            np.append(self.ports, other.ports),
            np.append(self.u_pu, other.u_pu),
            np.append(self.sigmas_pu, other.sigmas_pu),
        )


class LiveRange:
    """Arrays are by monitored port, then by draw or by reference."""

    def __init__(self, situation: Situation, operating_range: OperatingRange) -> None:
        self._range, self._uncertainty = operating_range, situation.campaign.uncertainty
        self._sigmas = max(situation.campaign.limits.model_sigmas, 1.0)
        draws = np.hstack(list(_draws(operating_range, self._sigmas)))
        self._errors_pu, self._by_powers_pu, self._by_moment_pu = np.hsplit(
            operating_range.rise_pu(draws), 3
        )
        live, regulators = operating_range.live, operating_range.monitored.layout.regulators
        self._tap_step_pu = max((unit.tap.step for unit in regulators if unit.tap), default=0.0)
        self._readings = _References(live.ports, live.u_pu, live.bias_pu)

    def widest(self) -> VoltageRange:
        """On readings alone, and as if every load were drawn anew before the probe."""
        centres, spreads = self._reckoned(self._readings, self._by_powers_pu, TAIL)
        return self._joined(centres, spreads + self._tap_step_pu, spreads)

    def likely(self, tail: float) -> VoltageRange:
        """Only appliances switch before the probe, and where no inverter is near, such as
        upstream of a regulator, the source and the regulators are near their setpoints."""
        references = self._readings.joined(self._setpoints(tail))
        centres, spreads = self._reckoned(references, self._by_moment_pu, tail)
        spreads = np.hypot(spreads, self._tap_step_pu)  # a tap moves against the loads' change
        ranks = spreads.copy()
        ranks[:, len(self._readings.ports) :] *= SETPOINT_HANDICAP
        return self._joined(centres, spreads, ranks)

    def _setpoints(self, tail: float) -> _References:
        """Theirs are bounds of `model_sigmas`, as in the operating range, with no tail on top."""
        monitored = self._range.monitored
        layout = monitored.layout
        at_source = np.flatnonzero([x.bus in layout.feeder.source_buses for x in monitored.ports])
        regulated, held_pu = self._range.regulated
        sigmas_pu = np.repeat(
            [self._uncertainty.source_error_pu, HELD_SIGMA_PU], [len(at_source), len(regulated)]
        )
        return _References(
            np.append(at_source, regulated),
            np.append(monitored.u_pu(layout.as_filed.no_load_state)[at_source], held_pu),
            sigmas_pu / tail,
        )

    def _reckoned(
        self, references: _References, changing_pu: RealArray, tail: float
    ) -> tuple[RealArray, RealArray]:
        """The centre and half-width that each reference gives."""
        ports, errors, u_pu = references.ports, self._errors_pu, self._range.u_pu
        own = (errors**2).sum(axis=1)
        drift_pu = SOURCE_DRIFTS * self._uncertainty.source_drift_pu
        # var(u - u_reference), in which what changes before the probe does not cancel
        variances = own[:, None] + own[ports] + references.sigmas_pu**2 + drift_pu**2
        variances -= 2 * (errors @ errors[ports].T - changing_pu @ changing_pu[ports].T)
        spreads = tail * self._sigmas * np.sqrt(np.maximum(variances, 0))
        return u_pu[:, None] + references.u_pu - u_pu[ports], spreads

    def _joined(self, centres: RealArray, spreads: RealArray, ranks: RealArray) -> VoltageRange:
        """Over each port's best references. A device serves once; a setpoint may serve again."""
        read, ports = len(self._range.live.ids), np.arange(len(centres))
        devices = np.full(ranks.shape[1], -1)
        devices[:read] = np.unique(self._range.live.ids, return_inverse=True)[1]
        lowest, highest = np.full(len(ports), np.inf), np.full(len(ports), -np.inf)
        for _ in range(WITNESSES):
            best = ranks.argmin(axis=1)
            lowest = np.minimum(lowest, centres[ports, best] - spreads[ports, best])
            highest = np.maximum(highest, centres[ports, best] + spreads[ports, best])
            ranks[:, :read][devices[best, None] == devices[:read]] = np.inf
        return VoltageRange(lowest, highest)


def _draws(operating_range: OperatingRange, sigmas: float) -> RealArray:
    """Joint errors of the parameters, scaled so that a row's norm is its sigma.

    First of them all, then of the powers alone, then of the powers' momentary part.
    """
    parameters, learned = operating_range.parameters, operating_range.point.learned
    assert learned
    draws = np.zeros((3, parameters.count, DRAWS))
    draws[0] = np.random.default_rng(0).standard_normal((parameters.count, DRAWS))
    draws[0] *= operating_range.widths[:, None] / (sigmas * DRAWS**0.5)
    loads, drawn = learned.load_errors_kva.shape
    scale = (drawn / DRAWS) ** 0.5
    draws[0, parameters.impedances] = scale * learned.impedance_errors[:, :DRAWS]
    errors_kva = [learned.load_errors_kva, learned.load_errors_kva, learned.moment_errors_kva]
    added_kva = -scale * np.array([each[:, :DRAWS] for each in errors_kva])
    draws[:, parameters.p[:loads]], draws[:, parameters.q[:loads]] = added_kva.real, added_kva.imag
    draws[1, parameters.p[loads:]] = draws[0, parameters.p[loads:]]
    return draws
