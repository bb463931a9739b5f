"""Moves a fit from the most probable loads to the expected ones.

Losses grow with the square of a load, so loads that scatter about their estimates lose more than
the estimates do. Across a thousand service transformers that is several sigmas of the feeder total.
"""

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.fit import Fit


def step_for_losses(fit: Fit, moved: Deviations) -> RealArray:
    """What to add to xi."""
    placement, linear, flow = fit.model.placement, fit.linear, fit.linear.at_mean
    if placement.uncertainty.load_prior is None:  # then the scatter is either tiny or unbounded
        return np.zeros_like(fit.xi)
    rise = (placement.connections.gather @ moved.state) / flow.port_voltages
    consumed = moved.consumption[0] + 1j * moved.consumption[1]
    # The second-order term of each port's current, s / v, as a power at that port.
    extra_kva = ((consumed + flow.port_power_kva * rise) * rise).sum(axis=1)
    extra = np.zeros(linear.gradients.shape[0])
    extra[placement.parameters.p], extra[placement.parameters.q] = extra_kva.real, extra_kva.imag
    offsets = np.zeros(len(linear.jacobian))
    offsets[: len(linear.mean_rows)] = (
        linear.noise.mean_whitener @ linear.gradients.transposed_times(extra)
    )
    return -fit.posterior.mean(offsets)
