"""The unmetered loads with their error bars: by connection, by bus, in groups and in total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain
from typing import Any, Literal

import numpy as np
from scipy import sparse

from orchestrator.grid.assembly import for_products, with_values
from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.groups import sharp_groups
from orchestrator.probing.estimation.jacobian import Linearisation
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.results import BusLoad, GroupLoad, PhaseLoad, Power
from orchestrator.probing.estimation.skew import Marginal
from orchestrator.probing.placement import Placement

MOSTLY = 0.9
POWER_FIELDS = tuple(Power.model_fields)


def support_of(data_share: float) -> Literal["readings", "both", "prior"]:
    return "readings" if data_share >= MOSTLY else "both" if data_share > 1 - MOSTLY else "prior"


class PortSums:
    """Sets of the flow's ports, whose powers are added up."""

    def __init__(self, placement: Placement, members: Sequence[Sequence[int]]) -> None:
        ports = len(placement.connections.ports)
        self.by_port = for_products(_summing(members, ports))
        both = [*members, *(np.add(each, ports) for each in members)]  # q follows p in the effects
        self._by_effect = _summing(both, placement.parameters.count + placement.channels.count)

    def prior_variances(self, model: Model, linear: Linearisation) -> RealArray:
        """By p or q, and set."""
        at, gains = model.x, np.zeros(model.x.count)
        entries = np.concatenate([at.load_p, at.load_q, at.gaps])
        gains[entries] = linear.gains[entries]
        summed = self._by_effect @ model.unknowns.to_effects(gains)
        variances: RealArray = with_values(summed, summed.data**2) @ np.ones(summed.shape[1])
        return variances.reshape(2, -1)


@dataclass(frozen=True)
class _Consumption:
    """By p or q, then by port."""

    model: Model
    linear: Linearisation
    means: RealArray
    deviations: RealArray

    def summed(self, sums: PortSums) -> tuple[list[dict[str, Any]], RealArray]:
        """The fields of a `Power` for each set of ports, and its deviations."""
        deviations = np.array([sums.by_port @ part for part in self.deviations])
        variances = np.einsum("ijk,ijk->ij", deviations, deviations)
        before = sums.prior_variances(self.model, self.linear).sum(axis=0)
        left = variances.sum(axis=0) / np.maximum(before, 1e-300)
        shares = np.maximum(1 - left, 0) * (before > 0)
        columns = [(sums.by_port @ self.means.T).T, np.sqrt(variances), shares[None]]
        table = np.concatenate(columns).T.tolist()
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
    of_buses, reported = _reported(model.placement)
    (*powers, total), deviations = by_port.summed(reported)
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
    of_groups = [[port for row in group for port in of_buses[row]] for group in rows]
    sums = by_port.summed(PortSums(model.placement, of_groups))[0] if rows else []
    groups = tuple(
        GroupLoad(buses=tuple(loads[row].bus for row in group), **power)
        for group, power in zip(rows, sums, strict=True)
    )
    return loads, groups, Power(**total)


@lru_cache(maxsize=8)
def _reported(placement: Placement) -> tuple[list[list[int]], PortSums]:
    """Each bus's ports; and the sums for each bus, then for each of its phases, then for all."""
    by_bus = placement.unmetered_ports.values()
    of_phases = [ports for phases in by_bus for ports in phases.values()]
    of_buses = [list(chain(*phases.values())) for phases in by_bus]
    return of_buses, PortSums(placement, [*of_buses, *of_phases, list(chain(*of_buses))])


def _summing(members: Sequence[Sequence[int] | IndexArray], ports: int) -> sparse.csr_array:
    columns, starts = np.concatenate(members), np.cumsum([0, *map(len, members)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), (len(members), ports))
