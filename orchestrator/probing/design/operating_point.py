"""What the feeder is expected to be during the coming probe, and how far from that it may be."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from orchestrator.campaign.state import Forecast
from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray
from orchestrator.grid.network import Layout
from orchestrator.probing.design.anticipation import Anticipation, anticipate
from orchestrator.probing.situation import Situation

TRANSFORMER_CAUTION = 1.5
"""On its range: one transformer can make most of a response, with no others to average it out."""


@dataclass(frozen=True)
class OperatingPoint:
    """Each `_range` is a half-width about the value before it."""

    loads_kva: ComplexArray  # consumption at 1 pu, by the feeder's loads
    load_range_kva: ComplexArray  # of p, and of q
    impedance_scales: RealArray  # in the order of `Parameters.impedances`
    impedance_range: RealArray
    learned: Anticipation | None = None


def operating_point_of(situation: Situation, layout: Layout) -> OperatingPoint:
    stated = situation.campaign.uncertainty.stated
    return _as_stated(situation, layout) if stated else _as_learned(situation, layout)


def _as_learned(situation: Situation, layout: Layout) -> OperatingPoint:
    limits, expected = situation.campaign.limits, anticipate(situation)
    errors_kva = expected.load_errors_kva
    p_kw, q_kvar = np.maximum(
        limits.model_sigmas * np.linalg.norm([errors_kva.real, errors_kva.imag], axis=2),
        limits.load_range * abs(expected.loads_kva),
    )
    impedance_range = limits.model_sigmas * np.linalg.norm(expected.impedance_errors, axis=1)
    impedance_range[2 * len(layout.lines) :] *= TRANSFORMER_CAUTION
    return OperatingPoint(
        expected.loads_kva, p_kw + 1j * q_kvar, expected.impedance_scales, impedance_range, expected
    )


def _as_stated(situation: Situation, layout: Layout) -> OperatingPoint:
    campaign = situation.campaign
    uncertainty, limits = campaign.uncertainty, campaign.limits
    loads_kva, sizes_kva = _forecast_loads(campaign.grid, situation.state.forecast)
    of_lines = [uncertainty.line_error * (not line.is_switch) for line in layout.lines]
    of_transformers = [uncertainty.transformer_error] * len(layout.service_transformers)
    sigmas = np.array(2 * of_lines + 2 * of_transformers)
    return OperatingPoint(
        loads_kva,
        np.asarray(limits.load_range * sizes_kva * (1 + 1j)),
        np.ones(len(sigmas)),
        limits.model_sigmas * sigmas,
    )


def _forecast_loads(
    feeder: Feeder, forecast: Mapping[str, Forecast]
) -> tuple[ComplexArray, RealArray]:
    """Each load and its size. A bus's forecast is shared out as the file shares that bus."""
    loads_kva = np.array([complex(x.p_kw, x.q_kvar) for x in feeder.loads], dtype=complex)
    sizes_kva = np.array([load.kva for load in feeder.loads])
    buses = np.array([load.bus for load in feeder.loads])
    for bus, expected in forecast.items():
        here = buses == bus
        weights = sizes_kva[here] + 1e-9
        loads_kva[here] = complex(expected.p_kw, expected.q_kvar) * weights / weights.sum()
    return loads_kva, np.maximum(sizes_kva, abs(loads_kva))
