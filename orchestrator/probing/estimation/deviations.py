"""Carries the posterior's spread over to the quantities that are reported."""

from dataclasses import dataclass

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.estimation.jacobian import Linearisation
from orchestrator.probing.estimation.model import Model


@dataclass(frozen=True)
class Deviations:
    """Each array has the columns of the posterior's spread, so that a row's norm is its sigma.

    Rows add as the quantities do: the sum of two rows is the deviation of the two loads' sum.
    """

    x: RealArray
    state: ComplexArray
    consumption: RealArray  # by p or q, then by port of the flow; the mean over the slots


def deviations(model: Model, linear: Linearisation, spread: RealArray) -> Deviations:
    placement, flow = model.placement, linear.at_mean
    parameters, moved = placement.parameters, linear.to_effects @ spread
    state = linear.sensitivity.response(moved[: parameters.count])
    injected = np.array([moved[parameters.p], moved[parameters.q]])
    if flow.injections.exponents is not None:
        relative_rise = ((placement.connections.gather @ state) / flow.port_voltages).real
        power = flow.port_power_kva[:, 0]
        by_rise = np.array(flow.injections.exponents) * [power.real, power.imag]
        injected += by_rise[:, :, None] * relative_rise
    return Deviations(model.prior.moves(spread), state, -injected)
