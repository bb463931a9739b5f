"""The prior of x as `centre + factor @ xi`, where the unknowns xi are independent and N(0, 1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, repeat

import numpy as np
from scipy import sparse

from orchestrator.grid.assembly import for_products
from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.probing.learning.variances import Variances

FOR_GOOD = float("inf")
"""The memory of what does not wander. Evidence on it still fades with its age."""


@dataclass(frozen=True)
class Term:
    """Unknowns of one kind: entry k says that unknown `columns[k]` moves `rows[k]` of x.

    Those with `names` outlast a cycle, and keep a correlation of `exp(-hours / memory_h)`.
    """

    rows: IndexArray
    columns: IndexArray
    sigmas: RealArray
    names: Sequence[str] = ()
    memory_h: RealArray | float = 0.0
    component: str = ""
    """The variance component that these unknowns belong to, if any."""
    members: Sequence[str] = ()
    """By column: a finer component, whose own scale is learned on top."""

    @classmethod
    def independent(cls, rows: IndexArray, sigmas: RealArray | float) -> "Term":
        """An unknown for each row."""
        return cls(rows, np.arange(len(rows)), sigmas * np.ones(len(rows)))

    @classmethod
    def shared(cls, rows: IndexArray, sigmas: RealArray | float) -> "Term":
        """One unknown for all the rows."""
        return cls(rows, np.zeros(len(rows), dtype=np.intp), sigmas * np.ones(len(rows)))

    def lasting(self, names: Sequence[str], memory_h: RealArray | float = FOR_GOOD) -> "Term":
        return replace(self, names=names, memory_h=memory_h)

    def learned(self, variances: Variances, component: str, members: Sequence[str] = ()) -> "Term":
        """With the scales that have been learned for its variance."""
        members = [f"{component} {member}" for member in members]
        own = variances.scales(members)[self.columns] if members else 1
        sigmas = self.sigmas * np.sqrt(own * variances.scale(component))
        return replace(self, sigmas=sigmas, component=component, members=members)


class Prior:
    """The first unknowns are those of earlier evidence, in its order, whether used now or not."""

    def __init__(self, centre: RealArray, terms: Sequence[Term], known: Mapping[str, int]) -> None:
        self.centre = centre
        self.names = list(known)
        """Of each unknown; empty for one that passes with the cycle."""
        self.components: dict[str, list[int]] = {}
        self._memories: list[tuple[IndexArray, RealArray]] = []
        rows, columns, sigmas = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
        for term in terms:
            used = term.sigmas != 0
            if not used.any():
                continue
            own, order = np.unique(term.columns[used], return_inverse=True)
            places = self._place(term, own, known)
            rows.append(term.rows[used])
            columns.append(places[order])
            sigmas.append(term.sigmas[used])
        self.size = len(self.names)
        entries = np.concatenate(sigmas), (np.concatenate(rows), np.concatenate(columns))
        self.factor = sparse.csr_array(entries, shape=(len(centre), self.size))
        self._to_x = for_products(self.factor)

    def values(self, xi: RealArray) -> RealArray:
        return self.centre + self.moves(xi)

    def moves(self, change_of_xi: RealArray) -> RealArray:
        """The change of x, for one change of xi or for columns of them."""
        change: RealArray = self._to_x @ change_of_xi
        return change

    def values_without(self, component: str, xi: RealArray) -> RealArray:
        """With that component's unknowns at zero."""
        xi = xi.copy()
        xi[self.components.get(component, [])] = 0
        return self.values(xi)

    @cached_property
    def sigmas(self) -> RealArray:
        """Of each entry of x."""
        return np.asarray(np.sqrt(self.factor.power(2).sum(axis=1)))

    @cached_property
    def memory_h(self) -> RealArray:
        """Of each unknown; zero unless it lasts and is used now."""
        memory_h = np.zeros(self.size)
        for places, hours in self._memories:
            memory_h[places] = hours
        return memory_h

    def _place(self, term: Term, own: IndexArray, known: Mapping[str, int]) -> IndexArray:
        if term.names:
            names = [term.names[column] for column in own.tolist()]
            places = np.array(list(map(known.get, names, repeat(-1))), dtype=np.intp)
            self._memories.append((places, np.broadcast_to(term.memory_h, len(term.names))[own]))
        else:
            names, places = [""] * len(own), np.full(len(own), -1)
        new = places < 0
        places[new] = len(self.names) + np.arange(new.sum())
        self.names += compress(names, new.tolist())
        if term.component:
            self.components.setdefault(term.component, []).extend(places.tolist())
        for column, place in (
            zip(own.tolist(), places.tolist(), strict=True) if term.members else ()
        ):
            self.components.setdefault(term.members[column], []).append(place)
        return places
