"""The unmetered loads with their error bars: by connection, by bus, in groups and in total."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, chain
from typing import Any, Literal

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.deviations import Deviations
from orchestrator.probing.estimation.groups import sharp_groups
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.results import BusLoad, GroupLoad, PhaseLoad, Power

MOSTLY = 0.9
POWER_FIELDS = tuple(Power.model_fields)


def support_of(data_share: float) -> Literal["readings", "both", "prior"]:
    return "readings" if data_share >= MOSTLY else "both" if data_share > 1 - MOSTLY else "prior"


@dataclass(frozen=True)
class _Sums:
    """Consumptions that can be added up. Arrays are by p or q, then by consumption."""

    means: RealArray
    deviations: RealArray
    prior_variances: RealArray  # of p and q together

    def summed(self, members: Sequence[Sequence[int]]) -> "_Sums":
        rows = np.array(list(chain(*members)))
        starts = list(accumulate(map(len, members[:-1]), initial=0))
        return _Sums(
            np.add.reduceat(self.means[:, rows], starts, axis=1),
            np.add.reduceat(self.deviations[:, rows], starts, axis=1),
            np.add.reduceat(self.prior_variances[rows], starts),
        )

    def powers(self) -> list[dict[str, Any]]:
        """The fields of a `Power` for each consumption."""
        variances = np.einsum("ijk,ijk->ij", self.deviations, self.deviations)
        left = variances.sum(axis=0) / np.maximum(self.prior_variances, 1e-300)
        shares = np.where(self.prior_variances > 0, np.maximum(1 - left, 0), 0)
        table = np.vstack([self.means, np.sqrt(variances), shares]).T.tolist()
        return [dict(zip(POWER_FIELDS, row, strict=True)) for row in table]


def unmetered_loads(
    model: Model, flow: Flow, moved: Deviations
) -> tuple[tuple[BusLoad, ...], tuple[GroupLoad, ...], Power | None]:
    ports_of = model.placement.unmetered_ports
    if not ports_of:
        return (), (), None
    consumed = -flow.port_power_kva.mean(axis=1)
    by_port = _Sums(
        np.array([consumed.real, consumed.imag]), moved.consumption, _prior_variances(model, flow)
    )
    of_phases = [rows for phases in ports_of.values() for rows in phases.values()]
    of_buses = [list(chain(*phases.values())) for phases in ports_of.values()]
    sums = by_port.summed([*of_buses, *of_phases, list(chain(*of_buses))])
    *powers, total = sums.powers()
    phase_powers = iter(powers[len(of_buses) :])
    loads = tuple(
        BusLoad(
            bus=bus,
            support=support_of(power["data_share"]),
            phases=tuple(PhaseLoad(phase=phase, **next(phase_powers)) for phase in phases),
            **power,
        )
        for (bus, phases), power in zip(ports_of.items(), powers, strict=False)
    )
    return loads, tuple(_groups(loads, sums)), Power(**total)


def _groups(loads: Sequence[BusLoad], by_bus: _Sums) -> Iterator[GroupLoad]:
    blurred = [row for row, load in enumerate(loads) if load.support != "readings"]
    for group in sharp_groups(np.hstack(list(by_bus.deviations[:, blurred]))) if blurred else ():
        rows = [blurred[member] for member in group]
        (power,) = by_bus.summed([rows]).powers()
        yield GroupLoad(buses=tuple(loads[row].bus for row in rows), **power)


def _prior_variances(model: Model, flow: Flow) -> RealArray:
    unknowns, causes = model.unknowns, model.placement.causes
    columns = unknowns.columns(unknowns.load_p, unknowns.gaps)
    gains = model.gains(flow).mean(axis=0)[columns]
    by_cause = np.bincount(unknowns.effects[columns], gains**2, causes.count)
    return np.add(by_cause[causes.p], by_cause[causes.q], dtype=float)
