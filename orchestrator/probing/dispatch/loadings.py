"""Each rated conductor's current as a share of its rating, in a frame that suits active power.

The frame turns with the conductor's own voltage, since export elsewhere swings both round and
loads nothing. Within it, export adds to the real part.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.probing.dispatch.scenarios import Scenarios

STEEP = 0.95  # of a rating: with more reactive current, its circle is too steep to linearise
FEEDS_NONE = 0.25  # of a current: more than the inverters move one that feeds none of them
CONDUCTORS_AT_ONCE = 1000


class Loadings:
    """The rows are every conductor turned towards overload by export, then every one by import."""

    def __init__(self, scenarios: Scenarios, state_per_kw: ComplexArray) -> None:
        monitored, self._idle = scenarios.ports.monitored, scenarios.idle.state
        to_currents = monitored.to_currents(scenarios.network)
        to_loadings = to_currents.multiply(1 / monitored.ratings_kva[:, None]).tocsr()
        self.count = len(monitored.ratings_kva)
        strongest = (
            abs(to_loadings.multiply(self._idle.T)).tocsr().argmax(axis=1) if self.count else []
        )
        self._nodes = np.array(strongest, dtype=np.intp).ravel()

        at_idle, swings = (
            to_loadings @ self._idle,
            (state_per_kw[self._nodes] / self._idle[self._nodes]).imag,
        )
        changes = to_loadings @ state_per_kw - 1j * swings * at_idle
        turns = _turns(at_idle, changes, np.array([x.kva for x in scenarios.campaign.inverters]))
        self.matrix = to_loadings.multiply(turns).tocsr()
        changes, across = changes * turns, (at_idle * turns).imag.clip(-STEEP, STEEP)
        narrowing = changes.imag * across / np.sqrt(1 - across**2)
        self.per_kw: RealArray = np.vstack([narrowing + changes.real, narrowing - changes.real])
        """The sensitivity of each row's `overload` to each inverter's active power."""
        self._errors = scenarios.supply_errors

    def at(self, state: ComplexArray) -> ComplexArray:
        """By row, for each column of states."""
        swung = np.sign(state[self._nodes] / self._idle[self._nodes])
        turned = self.matrix @ state * swung.conj()
        return np.vstack([turned, -turned])

    def errors(self, rows: IndexArray) -> ComplexArray:
        """Of these rows, in each draw."""
        side, conductors = np.divmod(rows, self.count)
        per_reduced, reduced = self._per_reduced[conductors], self._errors.reduced
        errors = per_reduced.real @ reduced + 1j * (per_reduced.imag @ reduced)
        return np.asarray(errors * (1 - 2 * side[:, None]))

    def most_overload(self, loadings: ComplexArray) -> RealArray:
        """A bound on each row's overload in any draw around these loadings."""
        reach = np.tile(self._reach, 2)[:, None]
        return overload(loadings.real + reach + 1j * (abs(loadings.imag) + reach))

    @cached_property
    def _per_reduced(self) -> sparse.csr_array:
        return self.matrix @ self._errors.extension

    @cached_property
    def _reach(self) -> RealArray:
        """The largest error of each conductor's loading in any draw."""
        reach, errors = np.empty(self.count), self._errors.reduced
        for start in range(0, self.count, CONDUCTORS_AT_ONCE):
            some = slice(start, start + CONDUCTORS_AT_ONCE)
            rows = self._per_reduced[some]
            reach[some] = ((rows.real @ errors) ** 2 + (rows.imag @ errors) ** 2).max(axis=1) ** 0.5
        return reach


def overload(loadings: ComplexArray) -> RealArray:
    """How far the real part, which active power moves, reaches beyond the rating's circle."""
    left = 1 - loadings.imag**2
    return np.asarray(loadings.real - np.sign(left) * np.sqrt(abs(left)))


def _turns(idle: ComplexArray, per_kw: ComplexArray, kva: RealArray) -> ComplexArray:
    """So that the strongest inverter adds to the real part, or else the current itself is real."""
    padded = np.hstack([per_kw, np.full((len(per_kw), 1), 1e-30)])
    strongest = np.take_along_axis(padded, abs(padded).argmax(axis=1)[:, None], axis=1)
    feeds_none = (abs(per_kw) @ kva)[:, None] < FEEDS_NONE * abs(idle)
    return np.asarray(np.sign(np.where(feeds_none, idle, strongest)).conj())
