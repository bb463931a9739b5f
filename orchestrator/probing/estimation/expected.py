"""The estimator's own model at planned injections, before any reading exists."""

from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.deviations import deviations
from orchestrator.probing.estimation.model import Linearisation, Model
from orchestrator.probing.estimation.observations import Observations
from orchestrator.probing.estimation.posterior import posterior_of
from orchestrator.probing.estimation.unknowns import Beliefs
from orchestrator.probing.placement import P, Placement, Q


@dataclass(frozen=True)
class Expectation:
    model: Model
    flow: Flow
    slope: Linearisation

    def load_deviations(self) -> RealArray:
        """By p or q, and by load of `model.placement.loads`; see `Deviations`."""
        spread = posterior_of(self.slope.jacobian).spread
        moved = deviations(self.model, self.flow, self.slope, spread)
        return moved.consumption[:, : len(self.model.placement.loads)]


def expect(
    campaign: Campaign, setpoints_kva: ComplexArray, beliefs: Beliefs | None = None
) -> Expectation:
    """Linearise at the prior's loads. `setpoints_kva` is by slot and inverter of the campaign."""
    placement = Placement.of(campaign)
    net = np.tile(-placement.local_kva, (len(setpoints_kva), 1))
    for inverter, column in zip(campaign.inverters, setpoints_kva.T, strict=True):
        phases = campaign.grid.phase_nodes[inverter.bus]
        points = [placement.point_index[inverter.bus, phase] for phase in phases]
        net[:, points] += column[:, None] / len(phases)
    values = np.zeros((4, *net.shape))
    values[P], values[Q] = net.real, net.imag
    model = Model(placement, Observations(tuple(range(1, len(net) + 1)), values), beliefs)
    flow = model.flow(np.zeros(model.size))
    return Expectation(model, flow, model.linearise(flow))
