"""Voltage bases from the ratings of sources and windings, where the script has no fit one."""

import math
import re
from collections import defaultdict, deque
from collections.abc import Collection, Iterator
from statistics import median
from typing import NamedTuple

import numpy as np

from orchestrator.grid.feeder import ComplexArray
from orchestrator.grid.importers.opendss.repairs import Repairs
from orchestrator.grid.importers.opendss.vocabulary import Engine
from orchestrator.grid.importers.plausibility import KV_TOLERANCE
from orchestrator.grid.topology import components

NEAR_EARTH = 0.25
"""Of the voltage across a winding or load. OpenDSS holds a floating one's ends at 1/3 and 2/3."""

_SAME = 0.01
_PLAUSIBLE_PU = (0.7, 1.3)
_DEAD_KV = 0.01


class _Winding(NamedTuple):
    bus: str
    kv: float
    kv_to_ground: float


def voltage_bases(engine: Engine, stated: bool, set_by_hand: Collection[str]) -> Repairs:
    """The commands, by bus. Unless `stated`, the solved circuit's bases are OpenDSS's defaults."""
    buses = [bus.lower() for bus in engine.Circuit.AllBusNames()]
    level_of = dict(zip(buses, _voltage_levels(engine, buses), strict=True))
    rated_kv = _rated_kv(engine, level_of)
    alike: dict[tuple[int, float, bool], dict[str, float]] = defaultdict(dict)
    for index, bus in enumerate(buses):
        engine.Circuit.SetActiveBusi(index)
        solved_kv = max(engine.Bus.VMagAngle()[::2], default=0.0) / 1000
        alike[level_of[bus], engine.Bus.kVBase(), bus in set_by_hand][bus] = solved_kv
    changed: list[str] = []
    for (level, base_kv, by_hand), solved in alike.items():
        live_kv = [kv for kv in solved.values() if kv > _DEAD_KV]
        if level in rated_kv and (
            not base_kv
            or (live_kv and _is_unfit(base_kv, rated_kv[level], median(live_kv), stated, by_hand))
        ):
            changed += solved
    return {bus: [f'SetkVBase bus="{bus}" kvln={rated_kv[level_of[bus]]!r}'] for bus in changed}


def _is_unfit(
    base_kv: float, rated_kv: float, solved_kv: float, stated: bool, by_hand: bool
) -> bool:
    if math.isclose(base_kv, rated_kv, rel_tol=_SAME):
        return False
    low, high = _PLAUSIBLE_PU
    rating_fits_better = abs(solved_kv / rated_kv - 1) < abs(solved_kv / base_kv - 1)
    if by_hand:
        return rating_fits_better and not low < solved_kv / base_kv < high
    if stated:
        return rating_fits_better and abs(rated_kv / base_kv - 1) > KV_TOLERANCE
    return rating_fits_better or low < solved_kv / rated_kv < high


def _voltage_levels(engine: Engine, buses: list[str]) -> list[int]:
    """A label for each bus, shared by those that no transformer parts."""
    index = {bus: position for position, bus in enumerate(buses)}
    pairs = []
    for elements in (engine.Lines, engine.Reactors, engine.Capacitors):
        for _ in elements:
            ends = _buses(engine)
            pairs.append((index[ends[0]], index[ends[-1]]))
    return components(len(buses), pairs)


def _rated_kv(engine: Engine, level_of: dict[str, int]) -> dict[int, float]:
    """By level, phase to ground: the rating of what feeds it, going outwards from the sources."""
    rated = {}
    for source in engine.Vsources:
        phases = source.Phases()
        kv = source.BasekV() / (2 * math.sin(math.pi / phases) if phases > 1 else 1)
        rated[level_of[_buses(engine)[0]]] = kv
    links: dict[int, list[tuple[float, bool, int]]] = defaultdict(list)
    for windings in _transformers(engine):
        for fed in windings:
            links[level_of[fed.bus]] += [
                (to.kv_to_ground, math.isclose(fed.kv, to.kv, rel_tol=_SAME), level_of[to.bus])
                for to in windings
            ]
    waiting = deque(rated)
    while waiting:
        level = waiting.popleft()
        # The lowest first, as a high-leg service goes by its low legs.
        for kv, is_regulator, other in sorted(links[level]):
            if other not in rated and kv > 0:
                rated[other] = rated[level] if is_regulator else kv
                waiting.append(other)
    return rated


def _transformers(engine: Engine) -> Iterator[list[_Winding]]:
    element = engine.CktElement
    for class_name in ("transformer", "autotrans"):
        engine.Circuit.SetActiveClass(class_name)
        for name in engine.ActiveClass.AllNames() if engine.ActiveClass.Count() else ():
            engine.Circuit.SetActiveElement(f"{class_name}.{name}")
            if not element.Enabled():
                continue
            ratings = [float(kv) for kv in re.findall(r"[^][,\s]+", engine.Properties.Value("kvs"))]
            volts = np.asarray(element.Voltages()).view(complex).reshape(len(ratings), -1)
            yield [
                _Winding(bus, kv, kv * _share_to_ground(engine, bus, ends))
                for bus, kv, ends in zip(_buses(engine), ratings, volts, strict=True)
            ]


def _share_to_ground(engine: Engine, bus: str, volts: ComplexArray) -> float:
    """Of a winding's rating. `volts` are at its ends."""
    if len(volts) > 2:
        return 1 / math.sqrt(3)
    if np.abs(volts).min() <= NEAR_EARTH * abs(volts[0] - volts[1]):
        return 1.0
    engine.Circuit.SetActiveBus(bus)
    return 1 / math.sqrt(3) if engine.Bus.NumNodes() > 2 else 0.5  # in a bank, or floating alone


def _buses(engine: Engine) -> list[str]:
    return [name.partition(".")[0].lower() for name in engine.CktElement.BusNames()]
