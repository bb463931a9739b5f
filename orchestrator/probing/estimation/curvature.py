"""Moves a fit from the most probable loads to the expected ones.

Losses grow with the square of a load, so loads that scatter about their estimates lose more than
the estimates do. Across a thousand service transformers that is several sigmas of the feeder total.
"""

from dataclasses import replace

import numpy as np

from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.fit import SETTLED, Fit


def with_expected_losses(fit: Fit, moved: Deviations) -> Fit:
    placement, flow = fit.model.placement, fit.flow
    if placement.uncertainty.load_prior is None:  # then the scatter is either tiny or unbounded
        return fit
    rise = (placement.connections.gather @ moved.state) / flow.port_voltages[:, :1]
    consumed = moved.consumption[0] + 1j * moved.consumption[1]
    # The second-order term of each port's current, s / v, as a power at that port.
    extra_kva = ((consumed + flow.port_power_kva[:, :1] * rise) * rise).sum(axis=1)
    extra = np.zeros(fit.slope.effects.shape[1])
    extra[placement.causes.p], extra[placement.causes.q] = extra_kva.real, extra_kva.imag
    offsets = np.zeros(len(fit.residuals))
    offsets[: fit.model.measured.size] = (extra @ fit.slope.effects).ravel()
    if offsets @ offsets < SETTLED:
        return fit
    z = fit.optimum - fit.posterior.mean(offsets)
    return replace(fit, z=z, flow=fit.model.flow(z, flow.port_voltages))
