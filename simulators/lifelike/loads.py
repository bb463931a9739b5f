"""The true loads of a lifelike plant: hourly demand, less generation, plus the appliances."""

import numpy as np

from orchestrator.campaign.meter_history.history import MeterHistory
from orchestrator.campaign.own_generation import by_connection
from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray
from simulators.lifelike.appliances import Appliances
from simulators.lifelike.customers import Customers
from simulators.lifelike.recorded import RecordedLoads
from simulators.lifelike.sky import CLEAR_NOON, Sky

POWER_FACTOR_ERROR = 0.25
"""Relative, on the file's ratio of q to p."""
APPLIANCE_KVAR_PER_KW = 0.15


class LifelikeLoads:
    """Each load's true consumption at 1 pu. Recorded data stands in wherever it has a value."""

    def __init__(
        self, feeder: Feeder, sky: Sky, rng: np.random.Generator, recorded: MeterHistory | None
    ) -> None:
        self.filed_kva = np.array([complex(x.p_kw, x.q_kvar) for x in feeder.loads], dtype=complex)
        self._sky = sky
        self._solar_kw = _generation_kw(feeder, ("pv",))
        gross_kw = self.filed_kva.real + _generation_kw(feeder, ("pv", "battery", "other"))
        consumes = (gross_kw > 1e-6) & [not load.generates_only for load in feeder.loads]
        demand_kw = gross_kw * consumes
        self._customers = Customers(demand_kw, rng)
        self._kvar_per_kw = self.filed_kva.imag * consumes / np.where(consumes, demand_kw, 1)
        self._kvar_per_kw *= rng.lognormal(0, POWER_FACTOR_ERROR, len(demand_kw))
        self._steady_kva = self.filed_kva + self._solar_kw - demand_kw
        self._steady_kva.imag *= ~consumes
        self._recorded = RecordedLoads(recorded, feeder) if recorded else None
        self._appliances = Appliances(len(demand_kw), rng)

    def mean_kva(self, time_s: float) -> ComplexArray:
        """With the appliances averaged out, as a customer's meter does."""
        return self._mean_and_demand(time_s)[0]

    def at(self, time_s: float, elapsed_s: float = np.inf) -> ComplexArray:
        """With the appliances moved on by `elapsed_s`; by default, drawn afresh."""
        mean_kva, demand_kw = self._mean_and_demand(time_s)
        departure_kw = self._appliances.departure_kw(demand_kw, elapsed_s)
        return mean_kva + departure_kw * (1 + 1j * APPLIANCE_KVAR_PER_KW)

    def _mean_and_demand(self, time_s: float) -> tuple[ComplexArray, RealArray]:
        demand_kw = self._customers.mean_kw(time_s)
        others_kva = self._steady_kva - self._solar_kw * self._sky.sunlight(time_s) / CLEAR_NOON
        p_kw, q_kvar = np.full((2, len(demand_kw)), np.nan)
        if self._recorded:
            p_kw, q_kvar = self._recorded.mean_kva(time_s)
        demand_kw = np.where(np.isnan(p_kw), demand_kw, p_kw - others_kva.real)
        usual_kvar = self._kvar_per_kw * np.maximum(demand_kw, 0) + others_kva.imag
        q_kvar = np.where(np.isnan(q_kvar), usual_kvar, q_kvar)
        return demand_kw + others_kva.real + 1j * q_kvar, demand_kw


def _generation_kw(feeder: Feeder, kinds: tuple[str, ...]) -> RealArray:
    by_bus: dict[str, float] = {}
    for unit in feeder.generators:
        if unit.kind in kinds:
            by_bus[unit.bus] = by_bus.get(unit.bus, 0.0) + unit.p_kw
    return by_connection(feeder, by_bus)
