"""The estimator's own model at planned outputs, before any reading exists."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.deviations import Deviations, deviations
from orchestrator.probing.estimation.model import Linearisation, Model
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.posterior import posterior_of
from orchestrator.probing.placement import P, Q
from orchestrator.probing.situation import Situation


@dataclass(frozen=True)
class Expectation:
    model: Model
    flow: Flow
    slope: Linearisation

    def errors(self, repeats: int = 1) -> Deviations:
        """What the estimate will be off by, if each slot is read `repeats` times."""
        spread = posterior_of(self.repeated(repeats)).spread
        spread[self._gaps] /= repeats**0.5
        return self.carried(spread)

    def repeated(self, repeats: int) -> RealArray:
        """The Jacobian of the slots' mean. What is new in each slot averages out like the noise."""
        if repeats == 1:
            return self.slope.jacobian
        jacobian, read = self.slope.jacobian.copy(), self.model.measured.size
        jacobian[:read] *= repeats**0.5
        jacobian[:read, self._gaps] /= repeats**0.5
        return jacobian

    def carried(self, spread: RealArray) -> Deviations:
        return deviations(self.model, self.flow, self.slope, spread)

    def by_bus(self, moved: Deviations) -> dict[str, RealArray]:
        """The deviations of each unmetered bus's p and q."""
        return {
            bus: moved.consumption[:, list(chain(*phases.values()))].sum(axis=1)
            for bus, phases in self.model.placement.unmetered_ports.items()
        }

    @property
    def _gaps(self) -> slice:
        columns = self.model.unknowns.columns(self.model.unknowns.gaps)
        return slice(columns[0], columns[-1] + 1) if columns.size else slice(0)


def expect(situation: Situation, outputs_kva: ComplexArray) -> Expectation:
    """Linearise at the prior's loads. `outputs_kva` is by slot and inverter of the campaign."""
    model = model_at(situation, outputs_kva)
    flow = model.flow(np.zeros(model.size))
    return Expectation(model, flow, model.linearise(flow))


def model_at(situation: Situation, outputs_kva: ComplexArray) -> Model:
    placement = situation.placement
    net = outputs_kva @ situation.shares(placement) - placement.local_kva
    values = np.zeros((4, *net.shape))
    values[P], values[Q] = net.real, net.imag
    values[:, :, [device.id in placement.silent for device in placement.point_devices]] = np.nan
    observations = Observations(tuple(range(1, len(net) + 1)), values)
    return Model(placement, observations, situation.beliefs, situation.evidence)
