"""What each bus is expected to draw at one moment, and how far off that it may be.

A bus with meter history has its profile. Any other starts from the feeder file, and learns its
lasting share from the cycles.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.own_generation import by_connection, without_own_generators
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.campaign.state import Forecast
from orchestrator.grid.feeder import Feeder, IndexArray, Mask, RealArray
from orchestrator.grid.network import Layout
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S, LEAST_SIZE, Profiles

SHARE_SIGMA = 0.5  # a feeder file gives a peak, or one arbitrary hour
LEAST_SHARE = 0.2
HOURLY_SIGMA = 0.15  # of a large load; a small one adds the variance of its few customers
HOURLY_KW = 0.4  # that variance, over the load
WHITE_SHARE = 0.35
SLOW_H = 3.0
BASE_SHARE = 0.3  # of a load, its quietest hour
FORECAST_SIGMA = 0.1
USUAL_TANGENT = 0.3


@dataclass(frozen=True, eq=False)
class LoadBuses:
    """The buses of a feeder's loads, with consumption and generation apart."""

    names: tuple[str, ...]
    bus_of: IndexArray  # by load
    shares: RealArray  # of its bus's consumption, by load
    tangents: RealArray  # q over p, by load
    filed_kw: RealArray  # consumption, by bus
    single_phase: RealArray  # of its bus's consumption, what is no part of a polyphase load
    generation_kw: RealArray  # by bus
    pv_share: RealArray  # of that

    @classmethod
    def of(cls, campaign: Campaign) -> "LoadBuses":
        return _load_buses(campaign.grid, campaign.inverters)


@dataclass(frozen=True)
class Habits:
    """By bus, in kW. The sigmas are those of an hour's mean."""

    usual_kw: RealArray
    size_kw: RealArray
    """Positive, and moved by what the cycles have shown: what the spread goes with."""
    with_level: RealArray  # the part of `usual_kw` that follows the feeder's level
    sun_kw: RealArray  # the feeder file's PV, where no history or forecast accounts for it
    generated_kw: RealArray  # and its other generation
    from_file: Mask
    white_kw: RealArray
    slow_kw: RealArray
    slow_h: RealArray
    lasting_kw: RealArray
    factors_kw: RealArray  # by factor and bus
    base_kw: RealArray  # a low that the bus keeps above; NaN where it may export
    tangents: RealArray  # from the meters; NaN for the feeder file's


def habits_at(
    buses: LoadBuses,
    knowledge: Knowledge,
    level: float,
    forecast: Mapping[str, Forecast],
    at_s: float | None = None,
) -> Habits:
    """At `at_s`, or by default the moment of the knowledge."""
    profiles, count = knowledge.profiles, len(buses.names)
    column_of = {bus: column for column, bus in enumerate(profiles.buses if profiles else ())}
    known = np.array([bus in column_of for bus in buses.names], dtype=bool)
    columns = [column_of[bus] for bus in buses.names if bus in column_of]

    usual_kw = level * _file_to_history(buses, known, profiles, columns) * buses.filed_kw
    learned = 1 + SHARE_SIGMA * knowledge.means_of([f"share {bus}" for bus in buses.names])
    lasting_kw = SHARE_SIGMA * _at_least_small(usual_kw)
    size_kw = lasting_kw / SHARE_SIGMA * np.maximum(learned, LEAST_SHARE)
    hourly_kw = np.sqrt((HOURLY_SIGMA * size_kw) ** 2 + HOURLY_KW * size_kw)
    white_kw, slow_kw = (hourly_kw * share**0.5 for share in (WHITE_SHARE, 1 - WHITE_SHARE))
    slow_h, tangents = np.full(count, SLOW_H), np.full(count, np.nan)
    base_kw = np.where(buses.generation_kw > 0, np.nan, BASE_SHARE * size_kw)
    factors_kw = np.zeros((len(profiles.factors) if profiles else 0, count))

    if profiles:
        at_s = knowledge.at_s if at_s is None else at_s
        low_kw = profiles.base_kw[columns]
        ahead_kw = level * profiles.usual_kw[profiles.row_ahead(at_s), columns]
        usual_kw[known] = np.where(low_kw >= 0, np.maximum(ahead_kw, low_kw), ahead_kw)
        sigma_kw = level * profiles.sigma_kw[int(at_s // HOUR_S) % DAY_H, columns]
        size_kw[known] = np.maximum(abs(usual_kw[known]), sigma_kw / 2)
        shares, factors = profiles.shares[:, columns], profiles.factors[:, columns]
        own = np.maximum(1 - (factors**2).sum(axis=0), 0.1)
        white_kw[known], slow_kw[known], lasting_kw[known] = sigma_kw * np.sqrt(shares * own)
        factors_kw[:, known] = sigma_kw * factors
        slow_h[known], tangents[known] = profiles.slow_h[columns], profiles.tangents[columns]
        base_kw[known] = np.where(low_kw >= 0, low_kw, np.nan)

    with_level, generation_kw = usual_kw.copy(), buses.generation_kw * ~known
    for row in np.flatnonzero([bus in forecast for bus in buses.names]):
        given = forecast[buses.names[row]]
        usual_kw[row], with_level[row], generation_kw[row], lasting_kw[row] = given.p_kw, 0, 0, 0
        white_kw[row] = np.hypot(white_kw[row], FORECAST_SIGMA * given.p_kw)
        tangents[row] = given.q_kvar / given.p_kw if given.p_kw > 0 else np.nan
        base_kw[row] = min(base_kw[row], BASE_SHARE * given.p_kw) if given.p_kw > 0 else np.nan
    return Habits(
        usual_kw=usual_kw,
        size_kw=size_kw,
        with_level=with_level,
        sun_kw=generation_kw * buses.pv_share,
        generated_kw=generation_kw * (1 - buses.pv_share),
        from_file=~known,
        white_kw=white_kw,
        slow_kw=slow_kw,
        slow_h=slow_h,
        lasting_kw=lasting_kw,
        factors_kw=factors_kw,
        base_kw=base_kw,
        tangents=tangents,
    )


def _file_to_history(
    buses: LoadBuses, known: Mask, profiles: Profiles | None, columns: list[int]
) -> float:
    """What the buses with a history draw, over what the feeder file gives them."""
    if not (profiles and (filed_kw := buses.filed_kw[known].sum())):
        return 1.0
    return float(abs(profiles.usual_kw[:, columns]).mean(axis=0).sum() / filed_kw)


def _at_least_small(usual_kw: RealArray) -> RealArray:
    """A load that the file gives as nothing may yet draw something."""
    drawing = usual_kw[usual_kw > 0]
    return np.maximum(usual_kw, LEAST_SIZE * np.median(drawing) if len(drawing) else 0.1)


@lru_cache(maxsize=8)
def _load_buses(filed: Feeder, inverters: tuple[Inverter, ...]) -> LoadBuses:
    feeder = without_own_generators(filed, inverters)
    row_of = {bus: row for row, bus in enumerate(dict.fromkeys(x.bus for x in feeder.loads))}
    bus_of = np.array([row_of[load.bus] for load in feeder.loads], dtype=np.intp)
    generated_kw: dict[str, float] = {}
    for unit in feeder.generators:
        generated_kw[unit.bus] = generated_kw.get(unit.bus, 0.0) + unit.p_kw
    net_kw, q_kvar = np.reshape([(x.p_kw, x.q_kvar) for x in feeder.loads], (-1, 2)).T
    consumed_kw = np.maximum(net_kw + by_connection(feeder, generated_kw), 0)
    # A load of vars alone must still have a size.
    consumed_kw = np.maximum(consumed_kw, abs(q_kvar) / 10)
    weights = consumed_kw + 1e-6
    pv_kw = np.zeros(len(row_of))
    for unit in feeder.generators:
        if unit.kind == "pv" and unit.bus in row_of:
            pv_kw[row_of[unit.bus]] += unit.p_kw
    generation_kw = np.maximum(np.bincount(bus_of, consumed_kw - net_kw), 0).round(6)
    single_kw = _single_phase_kw(feeder, weights, Layout.of(filed).split_phase_buses)
    return LoadBuses(
        names=tuple(row_of),
        bus_of=bus_of,
        shares=weights / np.bincount(bus_of, weights)[bus_of],
        tangents=np.where(consumed_kw > 1e-6, q_kvar / weights, USUAL_TANGENT),
        filed_kw=np.asarray(np.bincount(bus_of, consumed_kw), dtype=float),
        single_phase=single_kw / np.bincount(bus_of, weights)[bus_of],
        generation_kw=generation_kw,
        pv_share=(pv_kw / (generation_kw + 1e-9)).clip(0, 1),
    )


def _single_phase_kw(feeder: Feeder, consumed_kw: RealArray, split_phase: Set[str]) -> RealArray:
    """A load of the file that is larger than any connection of its bus is polyphase.

    A house on a split-phase service is not: its 120 V appliances switch one leg at a time.
    """
    rows: dict[str, list[int]] = {}
    for row, load in enumerate(feeder.loads):
        rows.setdefault(load.bus, []).append(row)
    single_kw = consumed_kw.copy()
    for named in feeder.named_loads:
        here = rows.get(named.bus, [])
        if here and named.bus not in split_phase and named.p_kw > 1.01 * consumed_kw[here].max():
            single_kw[here] -= named.p_kw / len(here)
    return np.maximum(single_kw, 0)
