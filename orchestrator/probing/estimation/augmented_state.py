"""The augmented state x, of everything that is estimated, and where each kind lies in it."""

from typing import NamedTuple

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.placement import Placement


class Gaps(NamedTuple):
    """The values that were not read in some slot, each of which is one more unknown."""

    effects: IndexArray
    slots: IndexArray
    centres: RealArray
    sigmas: RealArray
    repeats: int = 1
    """How many slots each is the mean of."""


NO_GAPS = Gaps(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))


class AugmentedState:
    """The attributes are places in x. Each entry of x moves one *effect*.

    The effects are the power flow's parameters, and after them the channels themselves.
    """

    def __init__(self, placement: Placement, gaps: Gaps) -> None:
        self.count = 0
        self._effects: list[IndexArray] = []
        parameters, channels, loads = placement.parameters, placement.channels, len(placement.loads)
        self.load_p, self.load_q = self._add(parameters.p[:loads]), self._add(parameters.q[:loads])
        self.gaps = self._add(gaps.effects)
        self.source = self._add(parameters.source)
        self.taps = self._add(parameters.taps)
        self.capacitors = self._add(parameters.capacitors)
        self.exponent_p, self.exponent_q = (
            self._add(parameters.p[:loads]),
            self._add(parameters.q[:loads]),
        )
        self.line_r, self.line_x = self._add(parameters.line_r), self._add(parameters.line_x)
        self.transformer_r = self._add(parameters.transformer_r)
        self.transformer_x = self._add(parameters.transformer_x)
        self.impedances = np.arange(self.count - len(parameters.impedances), self.count)
        """The four kinds above, each as a scale on the feeder file's."""
        self.channel_errors = self._add(parameters.count + np.arange(channels.count))
        """The bias of each voltage and angle, and the gain error of each flow."""
        self.response_errors = self._add(parameters.count + np.arange(channels.count))
        """The model's own relative error in each channel's swing about its mean."""
        self.input_gain_p = self._add(parameters.p[loads:])
        self.input_gain_q = self._add(parameters.q[loads:])
        self.effects = np.concatenate(self._effects)

    def _add(self, effects: IndexArray) -> IndexArray:
        self._effects.append(effects)
        self.count += len(effects)
        return np.arange(self.count - len(effects), self.count)
