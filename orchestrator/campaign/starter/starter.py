"""A first campaign for any feeder file."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from orchestrator.campaign.device_checks import check_entries
from orchestrator.campaign.device_table import read_device_table
from orchestrator.campaign.loader import with_grid
from orchestrator.campaign.model import Campaign, CampaignFile
from orchestrator.campaign.own_generation import by_connection
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.campaign.sections.uncertainty import Uncertainty
from orchestrator.campaign.starter.siting import eligible_buses, site_inverters
from orchestrator.errors import InputError, PowerFlowError
from orchestrator.files.paths import absolute
from orchestrator.files.problems import Problems
from orchestrator.grid.feeder import Feeder, RealArray
from orchestrator.grid.importers import read_feeder
from orchestrator.grid.powerflow import base_case

MOST_INVERTERS_BY_DEFAULT = 32
LARGE_FEEDER_NODES = 1500
"""Above this, half as many are placed: the work of a cycle grows with nodes times readings."""

INVERTER_GRADE = Uncertainty(u_bias_pu=3e-3, power_noise_kw=0.05, power_gain=0.01)
"""An inverter's own sensors. They read no angle."""
INVERTER_RESOLUTION_PU = 4e-4
"""Steps of 0.1 V."""
REVENUE_GRADE = {"u_noise_pu": 1e-4, "u_bias_pu": 1e-3, "power_gain": 0.003}
"""The utility's meter at the feeder's head."""


def starter_campaign(
    path: Path,
    *,
    base_kv: float | None = None,
    inverters: int | None = None,
    device_table: Path | None = None,
    accept: Sequence[str] = (),
) -> Campaign:
    """Devices come from the table, else by count, else from the feeder's own PV and storage."""
    feeder, settings = _usable_feeder(path, base_kv, accept), _settings(path, base_kv, accept)
    if device_table:
        problems = Problems()
        devices, entries = read_device_table(device_table, problems)
        check_entries(entries, feeder, problems)
        problems.raise_any()
        settings = settings.model_copy(update={"device_table": absolute(device_table)})
        return with_grid(settings, feeder, devices)
    own = _own_inverters(feeder) if inverters is None else []
    return with_grid(settings, feeder, _with_heads(feeder, own or _placed(feeder, inverters)))


def demo_campaign(path: Path, base_kv: float | None = None, accept: Sequence[str] = ()) -> Campaign:
    """Inverters placed where they tell most, whatever generation the feeder has."""
    feeder, settings = _usable_feeder(path, base_kv, accept), _settings(path, base_kv, accept)
    return with_grid(settings, feeder, _with_heads(feeder, _placed(feeder, None)))


def _settings(path: Path, base_kv: float | None, accept: Sequence[str]) -> CampaignFile:
    return CampaignFile(
        name=_identifier(path.stem),
        feeder=absolute(path),
        base_kv=base_kv,
        accept_disagreements=tuple(accept),
        data="magnitude",
        uncertainty=INVERTER_GRADE,
    )


def _usable_feeder(path: Path, base_kv: float | None, accept: Sequence[str]) -> Feeder:
    feeder = read_feeder(path, base_kv, accept=accept)
    if not any(load.kva for load in feeder.loads if load.bus not in feeder.source_buses):
        raise InputError(f"{path}: has no loads to estimate. Add the loads that you expect.")
    try:
        base_case(feeder)
    except PowerFlowError as error:
        raise InputError(
            f"{path}: {error} Check the units of loads, impedances and voltages."
        ) from None
    return feeder


def _own_inverters(feeder: Feeder) -> list[Inverter]:
    """One for each bus with PV or storage; a battery if any of it can absorb power."""
    units = [unit for unit in feeder.generators if unit.kind != "other" and unit.kva > 0]
    batteries = {unit.bus for unit in units if unit.kind == "battery"}
    ratings: dict[str, float] = {}
    for unit in units:
        if unit.bus not in feeder.source_buses and (unit.kind == "battery") == (
            unit.bus in batteries
        ):
            ratings[unit.bus] = ratings.get(unit.bus, 0.0) + unit.kva
    generated_kw = by_connection(feeder, dict.fromkeys(ratings, 1.0))
    return [_on_own_phases(each, feeder, generated_kw) for each in _inverters(ratings, batteries)]


def _on_own_phases(inverter: Inverter, feeder: Feeder, generated_kw: RealArray) -> Inverter:
    """Those on which the file has the bus's generation."""
    nodes = {
        node
        for row in np.flatnonzero(generated_kw > 1e-3)
        for node in (feeder.loads[row].node, feeder.loads[row].return_node)
    }
    of_bus = feeder.phase_nodes[inverter.bus]
    phases = tuple(phase for phase, node in of_bus.items() if node in nodes)
    least = 2 if inverter.bus in feeder.three_wire_buses else 1
    return inverter.model_copy(
        update={"phases": phases if least <= len(phases) < len(of_bus) else ()}
    )


def _placed(feeder: Feeder, count: int | None) -> list[Inverter]:
    room = len(eligible_buses(feeder))
    if count is None:
        loaded = {load.bus for load in feeder.loads} - feeder.source_buses
        most = MOST_INVERTERS_BY_DEFAULT // (2 if len(feeder.nodes) > LARGE_FEEDER_NODES else 1)
        count = min(max(len(loaded) // 2, 1), most)
    elif not 1 <= count <= room:
        raise InputError(f"This feeder has room for 1 to {room} inverters, one a bus; not {count}.")
    ratings = site_inverters(feeder, count)
    return _inverters(ratings, {bus for index, bus in enumerate(ratings) if index % 3 != 2})


def _inverters(ratings_kva: dict[str, float], batteries: set[str]) -> list[Inverter]:
    """A battery has a meter at its site, to follow the load. PV reads only its own output."""
    ids = _distinct(f"{'bat' if bus in batteries else 'pv'}-{bus}" for bus in ratings_kva)
    return [
        Inverter(
            id=id_,
            bus=bus,
            kind="battery" if bus in batteries else "pv",
            kva=float(f"{kva:.6g}"),
            reads="net" if bus in batteries else "output",
            u_resolution_pu=INVERTER_RESOLUTION_PU,
        )
        for id_, (bus, kva) in zip(ids, ratings_kva.items(), strict=True)
    ]


def _with_heads(feeder: Feeder, inverters: list[Inverter]) -> list[Meter]:
    buses = sorted(feeder.source_buses)
    ids = _distinct("head" for _ in buses)
    heads = [{"id": id_, "bus": bus} | REVENUE_GRADE for id_, bus in zip(ids, buses, strict=True)]
    return [*map(Meter.model_validate, heads), *inverters]


def _distinct(names: Iterable[str]) -> list[str]:
    ids: dict[str, None] = {}
    for stem in map(_identifier, names):
        id_, number = stem, 1
        while id_ in ids:
            number += 1
            id_ = f"{stem}-{number}"
        ids[id_] = None
    return list(ids)


def _identifier(name: str) -> str:
    return re.sub(r"[^a-z0-9_.]+", "-", name.lower())[:56].strip("-_.") or "feeder"
