"""Roughly what each device should read, by the feeder file alone."""

import cmath
import math
from collections import defaultdict
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter, Meter
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import Feeder
from orchestrator.grid.powerflow import base_case


@dataclass(frozen=True, slots=True)
class Expected:
    """The size of one device's readings, by the feeder file's base case."""

    load_kva: float
    """At the head, that of the whole feeder."""
    inverter_kva: float
    q_kvar: float
    p_weight: float
    """The bus's injection over its variance, times its phases: a reading's pull toward the file."""
    q_weight: float
    u_pu: float
    """Of the base case, on a balanced feeder; otherwise 0, as is the angle."""
    theta_deg: float


_latest: WeakKeyDictionary[Feeder, tuple[tuple[Meter, ...], dict[str, Expected]]]
_latest = WeakKeyDictionary()


def expected_readings(campaign: Campaign) -> dict[str, Expected]:
    """By device id. Kept for the next call, since every estimate starts here."""
    known = _latest.get(campaign.grid)
    if known is None or known[0] != campaign.devices:
        known = _latest[campaign.grid] = campaign.devices, _from_feeder_file(campaign)
    return known[1]


def _from_feeder_file(campaign: Campaign) -> dict[str, Expected]:
    feeder = campaign.grid
    injection: dict[str, complex] = defaultdict(complex)
    load_kva: dict[str, float] = defaultdict(float)
    generation_kva: dict[str, float] = defaultdict(float)
    for load in feeder.loads:
        injection[load.bus] -= complex(load.p_kw, load.q_kvar)
        load_kva[load.bus] += load.kva
    for generator in feeder.generators:
        generation_kva[generator.bus] += generator.kva
    for inverter in campaign.inverters:
        if inverter.kind == "pv":
            generation_kva[inverter.bus] = max(generation_kva[inverter.bus], inverter.kva)
    head = -sum(injection.values()), sum(load_kva.values()), sum(generation_kva.values())
    voltages = _base_voltages(feeder)

    expected = {}
    for device in campaign.devices:
        bus, rating = device.bus, device.kva if isinstance(device, Inverter) else 0.0
        own = injection[bus], load_kva[bus], generation_kva[bus]
        power, size, generation = head if bus in feeder.source_buses else own
        if device.reads == "output":
            power, size, generation = 0j, 0.0, generation_kva[bus]
        elif device.line:  # any share of the feeder's load, either way
            power, size, generation = 0j, *head[1:]
        # Generation comes and goes, so it widens the range by more than its size.
        variance = (0.5 * size) ** 2 + (0.5 * rating) ** 2 + (2 * generation) ** 2
        weight = power * len(campaign.phases_of(device)) / variance if variance else 0j
        u_pu, angle = cmath.polar(voltages.get(bus, 0j))
        expected[device.id] = Expected(
            size, rating, power.imag, weight.real, weight.imag, u_pu, math.degrees(angle)
        )
    return expected


def _base_voltages(feeder: Feeder) -> dict[str, complex]:
    try:
        state = base_case(feeder).state[:, 0].tolist() if feeder.balanced else []
    except PowerFlowError:
        state = []
    return {node.bus: voltage for node, voltage in zip(feeder.nodes, state, strict=False)}
