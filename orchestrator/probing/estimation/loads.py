"""The unmetered loads with their error bars: by connection, by bus, in groups and in total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.groups import sharp_groups
from orchestrator.probing.estimation.jacobian import Linearisation
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.results import BusLoad, GroupLoad, PhaseLoad, Power
from orchestrator.probing.estimation.skew import Marginal

MOSTLY = 0.9
POWER_FIELDS = tuple(Power.model_fields)


def support_of(data_share: float) -> Literal["readings", "both", "prior"]:
    return "readings" if data_share >= MOSTLY else "both" if data_share > 1 - MOSTLY else "prior"


@dataclass(frozen=True)
class _Consumption:
    """By p or q, then by port."""

    model: Model
    linear: Linearisation
    means: RealArray
    deviations: RealArray

    def summed(self, members: Sequence[Sequence[int]]) -> tuple[list[dict[str, Any]], RealArray]:
        """The fields of a `Power` for each set of ports, and its deviations."""
        sums = _summing(members, self.means.shape[1])
        deviations = np.array([sums @ part for part in self.deviations])
        variances = np.einsum("ijk,ijk->ij", deviations, deviations)
        before = prior_variances(self.model, self.linear, members).sum(axis=0)
        left = variances.sum(axis=0) / np.maximum(before, 1e-300)
        shares = np.where(before > 0, np.maximum(1 - left, 0), 0)
        table = np.vstack([self.means @ sums.T, np.sqrt(variances), shares]).T.tolist()
        return [dict(zip(POWER_FIELDS, row, strict=True)) for row in table], deviations


def unmetered_loads(
    model: Model,
    linear: Linearisation,
    flow: Flow,
    moved: Deviations,
    skewed: Mapping[str, Marginal] | None = None,
) -> tuple[tuple[BusLoad, ...], tuple[GroupLoad, ...], Power | None]:
    ports_of = model.placement.unmetered_ports
    if not ports_of:
        return (), (), None
    consumed = -flow.port_power_kva.mean(axis=1)
    means = np.array([consumed.real, consumed.imag])
    by_port = _Consumption(model, linear, means, moved.consumption)
    of_phases = [rows for phases in ports_of.values() for rows in phases.values()]
    of_buses = [list(chain(*phases.values())) for phases in ports_of.values()]
    (*powers, total), deviations = by_port.summed([*of_buses, *of_phases, list(chain(*of_buses))])
    phase_powers = iter(powers[len(of_buses) :])
    for bus, power in zip(ports_of, powers, strict=False):
        if skewed and (marginal := skewed.get(bus)):
            power |= marginal.around(power["p_kw"])
    loads = tuple(
        BusLoad(
            bus=bus,
            support=support_of(power["data_share"]),
            phases=tuple(PhaseLoad(phase=phase, **next(phase_powers)) for phase in phases),
            **power,
        )
        for (bus, phases), power in zip(ports_of.items(), powers, strict=False)
    )
    blurred = [row for row, load in enumerate(loads) if load.support != "readings"]
    sharp = sharp_groups(np.hstack(list(deviations[:, blurred]))) if blurred else []
    rows = [[blurred[member] for member in group] for group in sharp]
    sums = (
        by_port.summed([[port for row in x for port in of_buses[row]] for x in rows])[0]
        if rows
        else []
    )
    groups = tuple(
        GroupLoad(buses=tuple(loads[row].bus for row in group), **power)
        for group, power in zip(rows, sums, strict=True)
    )
    return loads, groups, Power(**total)


def prior_variances(
    model: Model, linear: Linearisation, members: Sequence[Sequence[int] | IndexArray]
) -> RealArray:
    """Of the p and of the q into each of these sets of ports."""
    at, ports = model.x, len(model.placement.parameters.p)
    gains = np.zeros(at.count)
    entries = np.concatenate([at.load_p, at.load_q, at.gaps])
    gains[entries] = linear.gains[entries]
    both = [*members, *(np.add(each, ports) for each in members)]  # q follows p among the effects
    summed = _summing(both, linear.gradients.shape[0]) @ model.unknowns.to_effects(gains)
    rows = np.repeat(np.arange(len(both)), np.diff(summed.indptr))
    return np.bincount(rows, summed.data**2, len(both)).reshape(2, -1).astype(float)


def _summing(members: Sequence[Sequence[int] | IndexArray], ports: int) -> sparse.csr_array:
    columns, starts = np.concatenate(members), np.cumsum([0, *map(len, members)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(members), ports))
