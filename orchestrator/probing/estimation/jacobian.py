"""The Jacobian H of the whitened readings by the unknowns xi, for the mean and the contrasts.

As a rule all slots share one set of adjoints. The paper's information on the loads is of second
order, and needs each slot's own. It is taken where the campaign states sensors that could show it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.estimation.contrasts import Contrasts, first_order_contrasts
from orchestrator.probing.estimation.factored import BlockRows, Factored
from orchestrator.probing.estimation.gradients import gradients_at
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.noise import Noise

LARGEST_BY_SLOT = 1e7  # entries of all slots' gradients


@dataclass(frozen=True)
class Linearisation:
    """The model at one point, whitened: every row of `jacobian` has unit noise of its own."""

    sensitivity: Sensitivity  # at the slots' mean
    at_mean: Flow
    adjoints: Factored
    gradients: Factored  # by effect and channel, as measured
    gains: RealArray  # by entry of x: how far it moves its effect, as the mean over the slots
    to_effects: sparse.csr_array  # by effect and unknown, likewise
    noise: Noise
    mean_rows: BlockRows
    contrasts: Contrasts

    @cached_property
    def contrast_rows(self) -> BlockRows:
        """Condensed."""
        rows, width = self.contrasts.rows, self.mean_rows.width
        blocks = [Factored.placed(rows.T, self.contrasts.unknowns, width)] if len(rows) else []
        return BlockRows(blocks, width)

    @cached_property
    def jacobian(self) -> BlockRows:
        """The mean's rows, then the contrasts'."""
        return BlockRows([*self.mean_rows.blocks, *self.contrast_rows.blocks], self.mean_rows.width)

    def condensed(self, whitened: RealArray) -> RealArray:
        """Whitened values by slot and channel as data for `jacobian`; a column for each of many."""
        flat = whitened.reshape(*whitened.shape[:-2], -1).T
        channels = len(self.mean_rows)
        return np.concatenate([flat[:channels], self.contrasts.condensed(flat[channels:])])


def by_slot(model: Model) -> bool:
    """Whether each slot gets adjoints of its own."""
    entries = model.measured.size * model.placement.parameters.count
    return model.stated and len(model.measured) > 1 and entries < LARGEST_BY_SLOT


def linearise(model: Model, flow: Flow, residuals: RealArray | None) -> Linearisation:
    """Without `residuals`, the loads are taken to jump as much as they usually do."""
    flow = model.steadied(flow)
    placement, at_mean, gains = model.placement, mean_flow(flow), model.gains(flow)
    shared, unknowns = gradients_at(placement, at_mean), model.unknowns
    mean_gains = gains.mean(axis=0)
    if by_slot(model):
        each = [gradients_at(placement, flow, slot).by_effect for slot in range(len(gains))]
        noise = Noise(model, each, residuals)
        slots = [unknowns.chained(*pair).dense() for pair in zip(each, gains, strict=True)]
        whitened = noise.whitened(np.stack(slots, axis=1))
        mean = Factored(whitened[:, 0].copy(), np.eye(placement.channels.count))
        rows = whitened[:, 1:].reshape(len(whitened), -1).T
        contrasts = Contrasts(rows, np.arange(len(whitened)))
    else:
        noise = Noise(model, [shared.by_effect], residuals)
        mean = unknowns.chained(shared.by_effect, mean_gains).times(noise.mean_whitener.T)
        contrasts = first_order_contrasts(model, flow, noise, shared, gains)
    return Linearisation(
        sensitivity=shared.sensitivity,
        at_mean=at_mean,
        adjoints=shared.adjoints,
        gradients=shared.by_effect,
        gains=mean_gains,
        to_effects=unknowns.to_effects(mean_gains),
        noise=noise,
        mean_rows=BlockRows([mean], model.prior.size),
        contrasts=contrasts,
    )


def mean_flow(flow: Flow) -> Flow:
    if flow.state.shape[1] == 1:
        return flow
    power_kva = flow.injections.power_kva.mean(axis=1, keepdims=True)
    return replace(
        flow,
        injections=replace(flow.injections, power_kva=power_kva),
        state=flow.state.mean(axis=1, keepdims=True),
        port_voltages=flow.port_voltages.mean(axis=1, keepdims=True),
    )
