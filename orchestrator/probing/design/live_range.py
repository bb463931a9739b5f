"""Each voltage's range with no probe, from what the inverters read as the cycle began.

A voltage is a nearby reading plus their difference, in which the source and the taps upstream
cancel. Its range is the union of those that its two best devices give, so that one faulty sensor
cannot narrow it.
"""

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.design.live_voltages import WITNESSES
from orchestrator.probing.design.operating_range import OperatingRange
from orchestrator.probing.situation import Situation

DRAWS = 96
TAIL = 2.0
"""Times `limits.model_sigmas`: one spread stands for all causes, and loads have long tails."""
SOURCE_DRIFTS = 10.0
"""How far the source may wander between a reading and the probe, in `source_drift_pu`."""


def live_range(
    situation: Situation, operating_range: OperatingRange
) -> tuple[RealArray, RealArray]:
    """The lowest and highest voltage of every monitored port."""
    campaign, causes, live = situation.campaign, operating_range.causes, operating_range.live
    sigmas = max(campaign.limits.model_sigmas, 1.0)
    draws = _draws(operating_range, sigmas)
    of_powers = np.zeros_like(draws)
    of_powers[causes.p], of_powers[causes.q] = draws[causes.p], draws[causes.q]
    moved, by_powers = (
        operating_range.rise_pu(operating_range.expected, x) for x in (draws, of_powers)
    )

    # By port and reading. The loads may have been drawn anew by the time of the probe.
    own = (moved**2).sum(axis=1)
    variance = own[:, None] + own[live.ports] - 2 * moved @ moved[live.ports].T + live.bias_pu**2
    since = (
        2 * (by_powers**2).sum(axis=1) + (SOURCE_DRIFTS * campaign.uncertainty.source_drift_pu) ** 2
    )
    regulators = operating_range.connections.layout.regulators
    tap_step_pu = max((unit.tap.step for unit in regulators if unit.tap), default=0.0)
    spread = TAIL * sigmas * np.sqrt(np.maximum(variance + since[:, None], 0)) + tap_step_pu
    centre = operating_range.u_pu[:, None] + live.u_pu - operating_range.u_pu[live.ports]

    ports, ids = np.arange(len(centre)), np.array(live.ids)
    lowest, highest = np.full(len(ports), np.inf), np.full(len(ports), -np.inf)
    for _ in range(WITNESSES):
        best = spread.argmin(axis=1)
        lowest = np.minimum(lowest, (centre - spread)[ports, best])
        highest = np.maximum(highest, (centre + spread)[ports, best])
        spread[ids[best, None] == ids] = np.inf
    return lowest, highest


def _draws(operating_range: OperatingRange, sigmas: float) -> RealArray:
    """Joint errors of the causes, scaled so that a row's norm is its sigma."""
    causes, learned = operating_range.causes, operating_range.point.learned
    assert learned
    draws = np.random.default_rng(0).standard_normal((causes.count, DRAWS))
    draws *= operating_range.widths[:, None] / (sigmas * DRAWS**0.5)
    loads, drawn = learned.load_errors_kva.shape
    scale = (drawn / DRAWS) ** 0.5
    draws[causes.p[:loads]] = -scale * learned.load_errors_kva.real[:, :DRAWS]
    draws[causes.q[:loads]] = -scale * learned.load_errors_kva.imag[:, :DRAWS]
    draws[causes.impedances] = scale * learned.impedance_errors[:, :DRAWS]
    return draws
