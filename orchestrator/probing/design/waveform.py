"""The shape of each inverter's steps in time, whatever their sizes."""

from collections.abc import Sequence

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.design.timing import Timing


class Waveform:
    """A slow inverter holds each setpoint for several slots.

    With `opposite`, each setpoint is followed by its mirror image. Real loads move in lasting
    jumps, so a jump then spoils the difference within one pair at most.
    """

    def __init__(self, inverters: Sequence[Inverter], timing: Timing, *, opposite: bool) -> None:
        counts = np.array([timing.slow_inverters.get(x.id, timing.slots) for x in inverters])
        self._projections = [
            (counts == count, _projection(timing.slots, count, opposite))
            for count in np.unique(counts).tolist()
        ]
        self._only_curtails = np.array([opposite and x.kind == "pv" for x in inverters])

    def fit(self, probe: ComplexArray) -> ComplexArray:
        """The nearest probe of this shape. PV, which cannot rise, steps between zero and less."""
        fitted = np.empty_like(probe)
        for columns, projection in self._projections:
            fitted[:, columns] = projection @ probe[:, columns]
        return np.asarray(fitted - self._only_curtails * np.abs(fitted.real))


def _projection(slots: int, setpoints: int, opposite: bool) -> RealArray:
    held = np.arange(slots) * setpoints // slots
    basis = np.equal.outer(held, np.arange(setpoints)).astype(float)
    if opposite:
        paired = setpoints - setpoints % 2  # an odd one out stays at nominal
        basis = basis[:, 0:paired:2] - basis[:, 1:paired:2]
    return np.asarray(basis / (basis**2).sum(axis=0) @ basis.T)
