"""Loads, source and sunlight just as a stated campaign describes them."""

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.grid.feeder import ComplexArray, Feeder
from simulators.lifelike.sky import clear_sky
from simulators.stated.loads import TrueLoads


class StatedConditions:
    def __init__(
        self,
        feeder: Feeder,
        uncertainty: Uncertainty,
        loads: np.random.Generator,
        cycles: np.random.Generator,
        slots: np.random.Generator,
    ) -> None:
        self.loads = TrueLoads(feeder, uncertainty, loads)
        self.exponents = self.loads.exponents
        self._uncertainty = uncertainty
        self._cycles = cycles
        self._slots = slots

    def begin_cycle(self, time_s: float) -> tuple[ComplexArray, float]:
        """Each load's consumption at 1 pu, and the source's voltage over the feeder file's."""
        return self.loads.at(time_s), self._cycles.normal(1, self._uncertainty.source_error_pu)

    def drift(self, time_s: float) -> tuple[ComplexArray, float]:
        """How far one slot has them from the start of its cycle."""
        source = self._slots.normal(0, self._uncertainty.source_drift_pu)
        return self.loads.drift(self._slots), source

    def sunlight(self, inverter: Inverter, time_s: float) -> float:
        """The power available to a PV inverter, over its rating."""
        return float(clear_sky(time_s))
