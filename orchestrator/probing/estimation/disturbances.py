"""What moves a cycle's readings at random: white noise, and under a learned model, random walks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.channels import THETA, P
from orchestrator.probing.estimation.equipment_prior import REFERENCE_SIGMA_RAD
from orchestrator.probing.estimation.load_prior import LoadPrior
from orchestrator.probing.learning.variances import Variances
from orchestrator.probing.placement import Placement

JUMP_KW = 0.006  # the variance that a load gains in a slot as appliances switch, over the load
JUMP_TANGENT = 0.15  # the vars that come with a jump, and as much again at random
RESPONSE_ERROR = 0.003  # what no model of a real feeder reaches, as a share of a probe's response
SENSOR_KINDS = ("voltage", "angle", "power", "power")


@dataclass(frozen=True)
class _Kind:
    """Independent sources of noise. Each moves the effects in its row, by `weights`."""

    effects: IndexArray
    variances: RealArray
    components: Sequence[str]
    weights: RealArray | float = 1.0


class Disturbances:
    """Kinds of source together, each source with its variance and that variance's component."""

    def __init__(self, placement: Placement, kinds: Sequence[_Kind]) -> None:
        self.variances = np.concatenate([kind.variances for kind in kinds])
        self.components = [name for kind in kinds for name in kind.components]
        sizes = np.repeat([x.effects.shape[1] for x in kinds], [len(x.effects) for x in kinds])
        weights = np.concatenate([(x.weights * np.ones(x.effects.shape)).ravel() for x in kinds])
        places = np.concatenate([x.effects.ravel() for x in kinds]), np.append(0, sizes.cumsum())
        effects = placement.parameters.count + placement.channels.count
        self.to_effects = sparse.csr_array((weights, *places), (len(sizes), effects))


@lru_cache(maxsize=8)
def stated_noise(placement: Placement, loads: LoadPrior) -> Disturbances:
    return Disturbances(placement, list(_white(placement, loads, Variances())))


def learned_noise(
    placement: Placement, loads: LoadPrior, learned: Variances, swing: RealArray | None
) -> Disturbances:
    """`swing` is each channel's variance over the slots, if there are several."""
    kinds = list(_white(placement, loads, learned))
    if swing is not None:
        readings = placement.parameters.count + np.arange(len(swing))
        kinds.append(_sources(learned, readings, RESPONSE_ERROR**2 * swing, "response"))
    return Disturbances(placement, kinds)


def walks(placement: Placement, loads: LoadPrior, learned: Variances) -> Disturbances:
    """Each load's jumps come first, and then each one's vars."""
    parameters, count = placement.parameters, len(placement.loads)
    p, q = parameters.p[:count], parameters.q[:count]
    jumps_kw2 = JUMP_KW * loads.size_kva + 1e-9
    jumps = _sources(learned, np.column_stack([p, q]), jumps_kw2, "jumps")
    # The load behind a SCADA point jumps unseen, too.
    unseen = np.flatnonzero(placement.scada[placement.inputs])
    unseen_kw2 = JUMP_KW * placement.reach_kva[placement.inputs[unseen]]
    kinds = [
        replace(jumps, weights=np.array([1, JUMP_TANGENT])),
        _sources(learned, q, JUMP_TANGENT**2 * jumps_kw2, "var-jumps"),
        _sources(learned, parameters.source, placement.uncertainty.source_drift_pu**2, "wander"),
        _sources(learned, parameters.p[count + unseen], unseen_kw2, "unseen-jumps"),
    ]
    return Disturbances(placement, kinds)


def _white(placement: Placement, loads: LoadPrior, learned: Variances) -> Iterator[_Kind]:
    parameters, channels, count = placement.parameters, placement.channels, len(placement.loads)
    uncertainty, readings = placement.uncertainty, parameters.count + np.arange(channels.count)
    yield _sensors(placement, learned, readings, channels.quantity, channels.point)
    powers, drift_kva = np.full(len(placement.inputs), P), uncertainty.load_drift * loads.size_kva
    for part in (parameters.p, parameters.q):
        yield _sensors(placement, learned, part[count:], powers, placement.inputs)
        yield _sources(learned, part[:count], drift_kva**2, "drift")
    yield _sources(learned, parameters.source, uncertainty.source_drift_pu**2, "source")
    turn_rad = min(np.radians(uncertainty.theta_reference_deg), REFERENCE_SIGMA_RAD)
    yield _sources(learned, readings[None, channels.quantity == THETA], turn_rad**2, "reference")


def _sources(
    learned: Variances, effects: IndexArray, variances: RealArray | float, name: str
) -> _Kind:
    scales = np.full(len(effects), learned.scale(name))
    rows = effects if effects.ndim == 2 else effects[:, None]
    return _Kind(rows, scales * variances, [name] * len(effects))


def _sensors(
    placement: Placement,
    learned: Variances,
    effects: IndexArray,
    quantities: IndexArray,
    points: IndexArray,
) -> _Kind:
    variances = placement.noise[quantities, points] ** 2
    if placement.uncertainty.stated:
        return _sources(learned, effects, variances, "sensors")
    devices = placement.point_devices
    names = [f"{SENSOR_KINDS[q]} {devices[p].id}" for q, p in zip(quantities, points, strict=True)]
    scales = learned.scales(names) * np.array([*map(learned.scale, SENSOR_KINDS)])[quantities]
    return _Kind(effects[:, None], scales * variances, names)
