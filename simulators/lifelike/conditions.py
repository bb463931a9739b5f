"""Loads, source and sunlight that run on through cycles and slots alike."""

import math
from functools import lru_cache

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import ComplexArray, Feeder
from simulators.lifelike.loads import LifelikeLoads
from simulators.lifelike.sky import CROSSING_S, Sky
from simulators.lifelike.source import WanderingSource
from simulators.stated.loads import draw_exponents


class LifelikeConditions:
    def __init__(
        self,
        campaign: Campaign,
        feeder: Feeder,
        rng: np.random.Generator,
        recorded: MeterHistory | None,
    ) -> None:
        sky, loads, source, exponents = rng.spawn(4)
        self.sky = Sky(sky)
        self.loads = LifelikeLoads(feeder, self.sky, loads, recorded)
        self.source = WanderingSource(campaign.uncertainty, source)
        self.exponents = draw_exponents(feeder, campaign.uncertainty, exponents)
        buses = list(feeder.phase_nodes)
        lags_s = {bus: CROSSING_S * k / len(buses) for k, bus in enumerate(buses)}
        self._cloud_lags_s = {x.bus: lags_s[x.bus] for x in campaign.inverters}
        # Each sample asks for every inverter's output.
        self._sunlight_at = lru_cache(maxsize=1)(self._sunlight_by_bus)
        self._time_s = -math.inf
        self._at_start = self.loads.filed_kva, 1.0

    def begin_cycle(self, time_s: float) -> tuple[ComplexArray, float]:
        self._at_start = self._move_to(time_s)
        return self._at_start

    def drift(self, time_s: float) -> tuple[ComplexArray, float]:
        loads_kva, source_scale = self._move_to(time_s)
        return loads_kva - self._at_start[0], source_scale - self._at_start[1]

    def sunlight(self, inverter: Inverter, time_s: float) -> float:
        return self._sunlight_at(time_s)[inverter.bus]

    def _sunlight_by_bus(self, time_s: float) -> dict[str, float]:
        return {
            bus: float(self.sky.sunlight(time_s - lag_s))
            for bus, lag_s in self._cloud_lags_s.items()
        }

    def _move_to(self, time_s: float) -> tuple[ComplexArray, float]:
        # Going back in time, as when one hour is probed again and again, draws afresh.
        elapsed_s = time_s - self._time_s if time_s >= self._time_s else math.inf
        self._time_s = time_s
        return self.loads.at(time_s, elapsed_s), self.source.at(time_s, elapsed_s)
