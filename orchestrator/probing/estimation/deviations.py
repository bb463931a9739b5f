"""Carries the posterior's spread over to the quantities that are reported."""

from dataclasses import dataclass

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.model import Linearisation, Model


@dataclass(frozen=True)
class Deviations:
    """Each array has the columns of the posterior's spread, so that a row's norm is its sigma.

    Rows add as the quantities do: the sum of two rows is the deviation of the two loads' sum.
    """

    unknowns: RealArray
    state: ComplexArray
    consumption: RealArray  # by p or q, then by port of the flow; the mean over the slots


def deviations(model: Model, flow: Flow, slope: Linearisation, spread: RealArray) -> Deviations:
    unknowns, placement = model.unknowns, model.placement
    causes = placement.causes
    moved = np.zeros((slope.effects.shape[1], spread.shape[1]))
    np.add.at(
        moved, unknowns.effects, slope.gains.mean(axis=0)[:, None] * spread[: len(unknowns.free)]
    )
    state = slope.sensitivity.response(moved[: causes.count])
    injected = np.array([moved[causes.p], moved[causes.q]])
    if flow.injections.exponents is not None:
        voltages = flow.port_voltages[:, :1]
        relative_rise = ((placement.connections.gather @ state) / voltages).real
        power = flow.port_power_kva.mean(axis=1)
        slopes = np.array(flow.injections.exponents) * [power.real, power.imag]
        injected += slopes[:, :, None] * relative_rise
    return Deviations(unknowns.deviations(spread), state, -injected)
