"""Each load's mean over the coming dispatch period."""

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import Feeder
from orchestrator.probing.design.anticipation import Anticipation
from orchestrator.probing.dispatch.results import MeanLoad, MeanPower
from orchestrator.probing.dispatch.skewed import skewed_kw
from orchestrator.probing.estimation.results import SIGMAS_95
from orchestrator.probing.learning.profiles import HOUR_S

APPLIANCE_S = 300.0  # how long a load stays off its hour's mean: a kettle, or a thermostat's turn


def mean_loads(
    feeder: Feeder, anticipation: Anticipation, period_s: float
) -> tuple[tuple[MeanLoad, ...], MeanPower]:
    """By bus, and in total."""
    buses, bus_of = np.unique([load.bus for load in feeder.loads], return_inverse=True)
    by_bus = sparse.eye_array(len(buses), format="csc")[:, bus_of.astype(np.intp)]
    sums = sparse.vstack([by_bus, np.ones((1, len(bus_of)))], format="csr")
    averaged_out = 1 - moment_share(period_s) ** 0.5
    errors = sums @ (anticipation.load_errors_kva - averaged_out * anticipation.moment_errors_kva)
    mean_kva = sums @ anticipation.loads_kva
    p_sigma_kw, q_sigma_kvar = (np.linalg.norm(x, axis=1) for x in (errors.real, errors.imag))
    positive = np.array([bus in anticipation.consumers for bus in buses], dtype=bool)
    positive = np.append(positive, positive.all())
    interval_kw = skewed_kw(mean_kva.real, p_sigma_kw, positive, np.array([-SIGMAS_95, SIGMAS_95]))
    table = np.column_stack([mean_kva.real, mean_kva.imag, p_sigma_kw, q_sigma_kvar, interval_kw])
    *loads, total = (
        dict(zip(MeanPower.model_fields, row, strict=True)) for row in table.round(4).tolist()
    )
    by_name = zip(buses.tolist(), loads, strict=True)
    return tuple(MeanLoad(bus=bus, **fields) for bus, fields in by_name), MeanPower(**total)


def moment_share(period_s: float) -> float:
    """How much of a moment's variance around the hour's mean is left in a period's mean."""

    def left_in_mean(span_s: float) -> float:
        turns = span_s / APPLIANCE_S
        return float(2 * (turns + np.expm1(-turns)) / turns**2)

    in_hour = left_in_mean(HOUR_S)
    return max(left_in_mean(period_s) - in_hour, 0.0) / (1 - in_hour)
