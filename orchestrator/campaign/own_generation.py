"""The feeder file's loads without the generation that it has netted off them."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from orchestrator.campaign.sections.devices import Inverter
from orchestrator.grid.feeder import Feeder, Load, RealArray


def without_own_generators(feeder: Feeder, inverters: Iterable[Inverter]) -> Feeder:
    """The feeder less the generators that these inverters stand for, with its loads in order.

    An inverter stands for the file's generators of its own kind on its bus, up to its rating.
    """
    unclaimed_kva: dict[tuple[str, str], float] = {}
    for inverter in inverters:
        key = inverter.bus, inverter.kind
        unclaimed_kva[key] = unclaimed_kva.get(key, 0.0) + inverter.kva
    claimed_kw: dict[str, float] = {}
    others = []
    for unit in feeder.generators:
        claimed_kva = min(unclaimed_kva.get((unit.bus, unit.kind), 0.0), unit.kva)
        share = claimed_kva / unit.kva if unit.kva else 0.0
        if share:
            unclaimed_kva[unit.bus, unit.kind] -= claimed_kva
            claimed_kw[unit.bus] = claimed_kw.get(unit.bus, 0.0) + share * unit.p_kw
        if share < 1:
            others.append(replace(unit, kva=unit.kva - claimed_kva, p_kw=(1 - share) * unit.p_kw))
    if not claimed_kw:
        return feeder
    loads = tuple(
        replace(load, p_kw=load.p_kw + p_kw, kva=max(load.kva - abs(p_kw), 0.0))
        for load, p_kw in zip(feeder.loads, by_connection(feeder, claimed_kw).tolist(), strict=True)
    )
    return replace(feeder, loads=loads, generators=tuple(others))


def by_connection(feeder: Feeder, generated_kw: Mapping[str, float]) -> RealArray:
    """Each bus's generation, shared between those of its loads that show some."""
    rows_by_bus: dict[str, list[int]] = {}
    for row, load in enumerate(feeder.loads):
        if load.bus in generated_kw:
            rows_by_bus.setdefault(load.bus, []).append(row)
    shared_kw = np.zeros(len(feeder.loads))
    for bus, rows in rows_by_bus.items():
        weights = np.array([_netted_off_kw(feeder.loads[row]) for row in rows]) + 1e-9
        shared_kw[rows] = generated_kw[bus] * weights / weights.sum()
    return shared_kw


def _netted_off_kw(load: Load) -> float:
    """The g for which `kva` is |p + g + jq| + g."""
    if load.generates_only or load.kva + load.p_kw < 1e-9:
        return load.kva
    return max(load.kva**2 - load.p_kw**2 - load.q_kvar**2, 0.0) / (2 * (load.kva + load.p_kw))
