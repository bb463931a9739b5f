"""The prior of the unmetered loads: stated by the campaign, learned, or read from their meters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import compress

import numpy as np

from orchestrator.campaign.state import Forecast
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.probing.estimation.prior import Term
from orchestrator.probing.learning.habits import Habits, LoadBuses
from orchestrator.probing.learning.knowledge import Knowledge
from orchestrator.probing.learning.profiles import DAY_H, HOUR_S
from orchestrator.probing.placement import Placement

NO_PRIOR = 100.0  # a prior this many times a load's size stands in for none

MOMENT_KW, MOMENT_POWER = 0.5, 1.3
"""A few seconds' mean varies around the hour's by `MOMENT_KW * size_kw**MOMENT_POWER`, in kW².
Independent customers would give a power of 1, but they switch a little together."""
APPLIANCE_TANGENT = 0.5  # times the load's own: what switches is mostly heat
SHAPE_SIGMA = 0.12
SHARE_H, RECENT_H, FACTOR_H, HOUR_H = 90.0 * DAY_H, 2.0 * DAY_H, 4.0, 0.4  # memories
SUN_MEAN, SUN_SIGMA, CLOUD_SIGMA = 0.4, 0.4, 0.15  # of the feeder file's PV
GENERATOR_SIGMA = 0.35  # of any other generator
TANGENT_SIGMA, TANGENT_FLOOR = 0.25, 0.05  # lasting: relative, and absolute
SPLIT_SIGMA, SPLIT_H = 0.5, 12.0
UNBALANCE = 0.01  # of a polyphase load, the share that switches one phase at a time
RAMP_SIGMA, UNREAD_LEVEL_SIGMA = 0.05, 0.2
UNBILLED_SIGMA = 0.05


@dataclass(frozen=True, eq=False)
class LoadPrior:
    """By the placement's loads. The terms' rows count each load's p, and then each load's q."""

    centre_kva: ComplexArray
    size_kva: RealArray
    terms: Sequence[Term]
    reference_pu: RealArray | float = 1.0
    """The voltage at which a load draws its value in x."""
    base_kw: Mapping[str, float] = field(default_factory=dict)
    """For each bus whose consumption is positive and skewed, a low that it keeps above."""
    from_file: frozenset[str] = frozenset()
    """The buses whose spread is a guess, for want of meter history."""


def stated_loads(placement: Placement, forecast: Mapping[str, Forecast]) -> LoadPrior:
    """Independent Gaussians. A forecast is shared out as the feeder file shares its bus."""
    if not forecast:
        return _as_filed(placement)
    centre, size = placement.filed_kva.copy(), placement.load_kva.copy()
    by_bus: dict[str, list[int]] = {}
    for index, load in enumerate(placement.loads):
        if load.bus in forecast:
            by_bus.setdefault(load.bus, []).append(index)
    for bus, rows in by_bus.items():
        total = size[rows].sum()
        shares = size[rows] / total if total else 1 / len(rows)
        centre[rows] = shares * complex(forecast[bus].p_kw, forecast[bus].q_kvar)
        size[rows] = np.maximum(size[rows], abs(centre[rows]))
    return _around(placement, centre, size)


@lru_cache(maxsize=8)
def _as_filed(placement: Placement) -> LoadPrior:
    return _around(placement, placement.filed_kva, placement.load_kva)


def _around(placement: Placement, centre: ComplexArray, size: RealArray) -> LoadPrior:
    if (share := placement.uncertainty.load_prior) is None:
        sigmas = NO_PRIOR * np.maximum(size, size.sum() / max(len(size), 1))
    else:
        sigmas = share * size
    return LoadPrior(centre, size, [Term.independent(np.arange(2 * len(size)), np.tile(sigmas, 2))])


class LearnedLoads:
    """Builds the priors of real customers' loads; docs/equations.md has the model."""

    def __init__(
        self, placement: Placement, buses: LoadBuses, habits: Habits, knowledge: Knowledge
    ) -> None:
        self._buses, self._habits, self._knowledge = buses, habits, knowledge
        self._rows = rows = placement.load_rows
        self._bus_of, self._shares = buses.bus_of[rows], buses.shares[rows]
        metered = habits.tangents[self._bus_of]
        self._tangents = np.where(np.isnan(metered), buses.tangents[rows], metered)

    @property
    def usual_kva(self) -> ComplexArray:
        generated_kw = SUN_MEAN * self._habits.sun_kw + self._habits.generated_kw
        return self._as_loads(self._habits.usual_kw) - self._shares * generated_kw[self._bus_of]

    def forecast(self, level_sigma: float, reference_pu: RealArray | float = 1.0) -> LoadPrior:
        """From the buses' habits. `level_sigma` is the uncertainty that they all share."""
        habits = self._habits
        level = self._common(level_sigma * habits.with_level, self._tangents)
        terms = [level, *self._hourly(np.ones(len(habits.usual_kw)))]
        terms += self._unbilled(habits.usual_kw * ~habits.from_file)
        terms += self._momentary(habits.size_kw)
        whole = np.bincount(self._bus_of, self._shares, len(habits.base_kw))
        base_kw = {
            bus: float(low_kw)
            for bus, low_kw in zip(self._buses.names, whole * habits.base_kw, strict=True)
            if not np.isnan(low_kw)
        }
        size_kva = self._size_kva(habits.size_kw + habits.sun_kw + habits.generated_kw)
        from_file = frozenset(compress(self._buses.names, habits.from_file))
        return LoadPrior(self.usual_kva, size_kva, terms, reference_pu, base_kw, from_file)

    def metered(self, p_kw: RealArray, reference_pu: RealArray) -> LoadPrior:
        """From each bus's meter reading of the interval around a cycle; NaN where it has none."""
        habits, unread = self._habits, np.isnan(p_kw)
        size_kw = np.where(unread, habits.size_kw, np.maximum(abs(p_kw), habits.size_kw / 4))
        # The feeder as a whole is on its way up or down within the interval, too.
        ramp = self._common(RAMP_SIGMA * np.nan_to_num(p_kw), self._tangents)
        terms = [
            ramp,
            self._common(UNREAD_LEVEL_SIGMA * habits.with_level * unread, self._tangents),
        ]
        terms += self._hourly(unread.astype(float))
        terms += self._unbilled(np.where(unread, habits.usual_kw * ~habits.from_file, p_kw))
        terms += self._momentary(size_kw)
        centre_kva = np.where(unread[self._bus_of], self.usual_kva, self._as_loads(p_kw))
        return LoadPrior(centre_kva, self._size_kva(size_kw), terms, reference_pu)

    def _hourly(self, included: RealArray) -> Iterator[Term]:
        """How the hour's mean departs from the usual."""
        habits, tangents = self._habits, self._tangents
        filed, profiled = included * habits.from_file, included * ~habits.from_file
        yield self._each(filed * habits.lasting_kw, tangents).lasting(self._named("share"), SHARE_H)
        recent = self._each(profiled * habits.lasting_kw, tangents)
        yield recent.lasting(self._named("recent"), RECENT_H)
        hour_angle = 2 * np.pi * self._knowledge.at_s / (DAY_H * HOUR_S)
        for wave in (np.cos, np.sin):
            shape = self._each(filed * SHAPE_SIGMA * habits.with_level * wave(hour_angle), tangents)
            yield shape.lasting(self._named(wave.__name__), SHARE_H)
        slow = self._each(included * habits.slow_kw, tangents)
        yield self._learned(slow.lasting(self._named("slow"), habits.slow_h), "hourly")
        white = self._each(included * habits.white_kw, tangents)
        yield self._learned(white.lasting(self._named("hour"), HOUR_H), "hourly")
        for number, factor_kw in enumerate(habits.factors_kw):
            factor = self._common(included * factor_kw, tangents)
            yield factor.lasting([f"factor {number}"], FACTOR_H)
        own_kw = np.hypot(CLOUD_SIGMA * habits.sun_kw, GENERATOR_SIGMA * habits.generated_kw)
        for term in (
            self._common(included * SUN_SIGMA * habits.sun_kw, 0.0),
            self._common(included * GENERATOR_SIGMA * habits.generated_kw, 0.0),  # as in one wind
            self._each(included * own_kw, 0.0),
        ):
            yield replace(term, component="generation")

    def _unbilled(self, billed_kw: RealArray) -> Iterator[Term]:
        """What a bus draws beyond its meters, or short of them: mapping errors, losses, theft."""
        each = self._each(UNBILLED_SIGMA * billed_kw, self._tangents)
        yield each.lasting(self._named("unbilled"))
        common = self._common(UNBILLED_SIGMA / 2 * billed_kw, self._tangents)
        yield common.lasting(["unbilled"])

    def _momentary(self, size_kw: RealArray) -> Iterator[Term]:
        """What no hourly meter tells: the moment's appliances, the vars, and each phase's part."""
        moment_kw = np.sqrt(MOMENT_KW * size_kw**MOMENT_POWER)
        yield self._learned(self._each(moment_kw, APPLIANCE_TANGENT * self._tangents), "moment")
        count, load_kw = len(self._rows), self._shares * size_kw[self._bus_of]
        q_rows = count + np.arange(count)
        q_kvar = load_kw * np.hypot(TANGENT_SIGMA * self._tangents, TANGENT_FLOOR)
        variances, single = self._knowledge.variances, self._buses.single_phase[self._rows]
        # How far each phase is on its own.
        apart = np.sqrt(single / self._shares + UNBALANCE).clip(0, 1)
        together, names = np.sqrt(1 - apart**2) * (apart < 0.99), _connection_names(self._buses)
        passing_kvar = np.hypot(q_kvar / 2, 0.1 * np.sqrt(self._shares) * moment_kw[self._bus_of])
        yield Term.shared(q_rows, q_kvar / 2).lasting(["vars"], SHARE_H)
        yield Term(q_rows, self._bus_of, together * q_kvar, self._named("vars"), SHARE_H)
        yield Term(q_rows, self._rows, apart * q_kvar, [f"vars {x}" for x in names], SHARE_H)
        yield Term.shared(q_rows, q_kvar / 4).learned(variances, "common")
        yield self._learned(Term(q_rows, self._bus_of, together * passing_kvar), "vars")
        by_phase = Term(q_rows, self._rows, apart * passing_kvar)
        yield by_phase.learned(variances, "vars", _split_buses(self._buses))
        yield from self._splits(size_kw, moment_kw)

    def _splits(self, size_kw: RealArray, moment_kw: RealArray) -> Iterator[Term]:
        """Load that moves between a bus's connections, and leaves their sum."""
        buses = self._buses
        row, moved, weight = _split_pairs(buses, tuple(self._rows.tolist()))
        bus, share = buses.bus_of[moved], buses.shares[moved]

        def term(sigmas_kw: RealArray) -> Term:
            p_kw = weight * sigmas_kw
            rows = np.concatenate([row, len(self._rows) + row])
            return Term(rows, np.tile(moved, 2), np.concatenate([p_kw, p_kw * self._tangents[row]]))

        names = [f"split {name}" for name in _connection_names(buses)]
        yield term(SPLIT_SIGMA * (buses.single_phase[moved] + share / 4) * size_kw[bus]).lasting(
            names, SHARE_H
        )
        apart = np.sqrt(buses.single_phase[moved] + UNBALANCE * share)
        hourly = term(apart * self._hourly_kw[bus])
        for each in (
            hourly.lasting([f"slow {name}" for name in names], SPLIT_H),
            term(apart * np.hypot(moment_kw, self._habits.white_kw)[bus]),
        ):
            yield each.learned(self._knowledge.variances, "split", _split_buses(buses))

    @property
    def _hourly_kw(self) -> RealArray:
        return np.hypot(self._habits.white_kw, self._habits.slow_kw)

    def _as_loads(self, by_bus_kw: RealArray) -> ComplexArray:
        return np.asarray(self._shares * by_bus_kw[self._bus_of] * (1 + 1j * self._tangents))

    def _size_kva(self, by_bus_kw: RealArray) -> RealArray:
        return np.asarray(abs(self._as_loads(by_bus_kw)), dtype=float)

    def _each(self, sigmas_kw: RealArray, tangents: RealArray | float) -> Term:
        """An unknown for each bus, which moves its p, and its q along with it."""
        p_kw = self._shares * sigmas_kw[self._bus_of]
        sigmas = np.concatenate([p_kw, p_kw * tangents])
        return Term(np.arange(len(sigmas)), np.tile(self._bus_of, 2), sigmas)

    def _common(self, sigmas_kw: RealArray, tangents: RealArray | float) -> Term:
        each = self._each(sigmas_kw, tangents)
        return Term.shared(each.rows, each.sigmas)

    def _learned(self, term: Term, component: str) -> Term:
        """For a term with an unknown for each bus."""
        return term.learned(self._knowledge.variances, component, self._buses.names)

    def _named(self, kind: str) -> list[str]:
        return [f"{kind} {bus}" for bus in self._buses.names]


@lru_cache(maxsize=8)
def _split_pairs(
    buses: LoadBuses, unmetered: tuple[int, ...]
) -> tuple[IndexArray, IndexArray, RealArray]:
    """Each unmetered load, each load of its bus, and what the first gains as the second takes 1 kW.

    The first is counted among the unmetered, and the second on the feeder.
    """
    siblings: dict[int, list[int]] = {}
    for load, bus in enumerate(buses.bus_of.tolist()):
        siblings.setdefault(bus, []).append(load)
    pairs = [
        (row, moved, (moved == load) - buses.shares[load])
        for row, load in enumerate(unmetered)
        if len(loads := siblings[buses.bus_of[load]]) > 1
        for moved in loads
    ]
    row, moved, weight = np.array(pairs, dtype=float).reshape(-1, 3).T
    return row.astype(np.intp), moved.astype(np.intp), weight


def _split_buses(buses: LoadBuses) -> list[str]:
    return [buses.names[bus] for bus in buses.bus_of]


@lru_cache(maxsize=8)
def _connection_names(buses: LoadBuses) -> list[str]:
    counts = np.zeros(len(buses.names), dtype=int)
    names = []
    for bus in buses.bus_of:
        names.append(f"{buses.names[bus]} {counts[bus]}")
        counts[bus] += 1
    return names
