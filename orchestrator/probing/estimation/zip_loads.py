"""ZIP loads by the paper's two steps (Section V): one estimate per slot, then least squares."""

from collections.abc import Sequence

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.readings.reading import Reading
from orchestrator.campaign.state import FeederState
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import RealArray
from orchestrator.probing.estimation.deviations import deviations
from orchestrator.probing.estimation.estimator import case_of
from orchestrator.probing.estimation.results import Result

FEWEST_SLOTS = 3
LOOSEST_COEFFICIENT = 0.25  # as a share of the load; beyond it, Z, I and P cannot be told apart


class Zip(Result):
    """Consumption is `z * u**2 + i * u + p`, in kW or kvar."""

    z: float
    i: float
    p: float
    z_sigma: float
    i_sigma: float
    p_sigma: float


class ZipLoad(Result):
    bus: str
    phase: str
    active: Zip
    reactive: Zip
    condition_number: float
    """Of the matrix whose rows are `[u**2, u, 1]`."""
    ill_posed: bool


class ZipLoads(Result):
    loads: tuple[ZipLoad, ...] = ()
    warning: str | None = None


def zip_loads(
    campaign: Campaign, readings: Sequence[Reading], *, state: FeederState | None = None
) -> ZipLoads:
    """No prior is used: it would make every slot's load alike, and so look like constant power."""
    slots = sorted({reading.slot for reading in readings})
    if len(slots) < FEWEST_SLOTS:
        return ZipLoads(warning=f"A ZIP fit needs {FEWEST_SLOTS} slots; there are {len(slots)}.")
    free = {
        "load_model": "stated",
        "load_prior": None,
        "load_exponent": 0.0,
        "load_exponent_sigma": 0.0,
    }
    uncertainty = campaign.uncertainty.model_copy(update=free)
    case = case_of(campaign.model_copy(update={"uncertainty": uncertainty}), readings, state)
    count, sizes = len(case.placement.loads), case.placement.load_kva
    u_pu, powers, sigmas = [], [], []
    for row in range(len(slots)):
        try:
            single = case.in_slots([row]).fit()
        except PowerFlowError:
            continue
        if single.fits:
            moved = deviations(single.model, single.linear, single.posterior.spread)
            consumed = -single.flow.port_power_kva[:count, 0]
            u_pu.append(single.flow.port_u_pu[:count, 0])
            powers.append([consumed.real, consumed.imag])
            sigmas.append(np.linalg.norm(moved.consumption[:, :count], axis=2))
    if len(u_pu) < FEWEST_SLOTS:
        return ZipLoads(
            warning=f"A ZIP fit needs {FEWEST_SLOTS} slots that each fit without a prior; "
            f"{len(u_pu)} do. `gridprobe advise` with `slots: 1` shows which devices are missing."
        )
    by_load = zip(np.transpose(u_pu), np.transpose(powers), np.transpose(sigmas), strict=True)
    loads = tuple(
        _fitted(port.bus, port.phase, size, *series)
        for port, size, series in zip(
            case.placement.connections.ports[:count], sizes, by_load, strict=True
        )
    )
    ill_posed = sum(load.ill_posed for load in loads)
    warning = (
        f"The ZIP fit is ill-posed for {ill_posed} of {len(loads)} loads: the voltage moved too "
        "little for these sensors to tell Z, I and P apart. Do not use their coefficients."
    )
    return ZipLoads(loads=loads, warning=warning if ill_posed else None)


def _fitted(
    bus: str, phase: str, kva: float, u_pu: RealArray, powers: RealArray, sigmas: RealArray
) -> ZipLoad:
    vandermonde = np.vander(u_pu, 3)
    parts = []
    for power, sigma in zip(powers, np.maximum(sigmas, 1e-12), strict=True):
        left, singular, right = np.linalg.svd(vandermonde / sigma[:, None], full_matrices=False)
        spread = right.T / np.maximum(singular, 1e-16 * singular[0])
        values = [*spread @ (left.T @ (power / sigma)), *np.linalg.norm(spread, axis=1)]
        parts.append(Zip(**dict(zip(Zip.model_fields, values, strict=True))))
    loosest = max(max(part.z_sigma, part.i_sigma, part.p_sigma) for part in parts)
    return ZipLoad(
        bus=bus,
        phase=phase,
        active=parts[0],
        reactive=parts[1],
        condition_number=min(float(np.linalg.cond(vandermonde)), 1e16),
        ill_posed=loosest > LOOSEST_COEFFICIENT * kva,
    )
