"""Shifts a probe to one side of nominal, so that it moves no voltage towards a limit it may be at.

A probe informs by its differences between slots, so a steady offset costs it nothing. Near the
upper limit, for instance, inverters step between absorbing more vars and fewer. A linear program
gives each inverter a range of p and of q in which any setpoint is safe, as wide as the design's
where it can be. It starts with none of the feeder's limits, and adds those that it finds broken.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.probing.design.as_planned import AsPlanned
from orchestrator.probing.design.bound import Bound
from orchestrator.probing.design.feasible_set import FeasibleSet

RANGES = np.array([(-1, 1), (-1, 0), (0, 1), (-1, -1), (1, 1)], dtype=float)
"""An inverter's range is a sum of these, each in some amount: both ways, one way, or an offset."""
WIDTH_STEPS, WIDTH_WORTHS = (0.15, 0.25, 0.6), (4.0, 2.0, 1.0)
"""The first part of a designed swing is worth most, so that every inverter keeps some."""
OFFSET_COST = 0.01
SIDES = 12  # of the polygon inside each inverter's kVA circle
ROUNDS = 15
SPARE = 0.02  # on every sensitivity, so that a limit in the program also covers its neighbours


def one_sided(
    probe: ComplexArray, feasible: FeasibleSet, bounds: Sequence[Bound | AsPlanned]
) -> ComplexArray:
    """The probe's pattern, inside `bounds`. It is zero where the limits leave no side."""
    program = _Program(probe, feasible)
    for _ in range(ROUNDS):
        broken = [each for bound in bounds if (each := bound.broken(probe))[1].size]
        if not broken:
            break
        for bound, excess in broken:
            program.add(bound.only(_telling_rows(bound, excess)))
        probe = program.solve()
    return probe


def _telling_rows(broken: Bound, excess: RealArray) -> IndexArray:
    """The worst row, and for each inverter the one that it bears on most."""
    strengths = abs(broken.sensitivities).sum(axis=1)
    bearing = excess * strengths / strengths.sum(axis=0) ** 2
    return np.unique(np.append(bearing.argmax(axis=1), excess.argmax()))


class _Program:
    """Its unknowns are amounts by range, p or q, and inverter, as shares of the ratings.

    After them come the parts of the designed swings that are kept.
    """

    def __init__(self, probe: ComplexArray, feasible: FeasibleSet) -> None:
        self._kva = feasible.kva
        parts = np.array([probe.real, probe.imag])
        neutral = np.array([feasible.energy_neutral, np.zeros_like(feasible.energy_neutral)])
        middles = np.where(neutral, 0, (parts.max(axis=1) + parts.min(axis=1)) / 2)
        parts -= middles[:, None]
        swings = abs(parts).max(axis=1)
        self._pattern = parts / np.maximum(swings, 1e-100)[:, None]
        swings = (swings / self._kva).ravel()

        most = np.ones((len(RANGES), *neutral.shape)) * (feasible.span != 0)
        most[1:, neutral] = 0  # a battery's p can have no offset
        self._most = np.append(2 * most, np.outer(WIDTH_STEPS, swings))
        self._costs = np.append(
            np.repeat(OFFSET_COST * abs(RANGES).max(axis=1), len(swings)),
            -np.repeat(WIDTH_WORTHS, len(swings)),
        )
        each = sparse.eye_array(len(swings))
        half_widths = sparse.kron(np.diff(RANGES).T / 2, each)
        kept = sparse.kron(np.ones((1, len(WIDTH_STEPS))), each)
        self._rows = [sparse.hstack([-half_widths, kept])]
        self._limits = [np.zeros(len(swings))]
        self._keep_within(feasible)

    def add(self, bound: Bound) -> None:
        effects = np.array([bound.effects_within(low, high, SPARE) for low, high in RANGES])
        effects = (effects * self._kva[:, None]).reshape(-1, len(bound.allowances))
        scales = abs(effects).max(axis=0)
        self._append(sparse.csr_array((effects / scales).T), bound.allowances / scales)

    def solve(self) -> ComplexArray:
        solution = linprog(
            self._costs,
            sparse.vstack(self._rows),
            np.concatenate(self._limits),
            bounds=np.column_stack([0 * self._most, self._most]),
        )
        shape = len(RANGES), 2, len(self._kva)
        amounts = solution.x[: np.prod(shape)].reshape(shape) if solution.success else 0
        lows, highs = np.tensordot(RANGES.T, amounts * np.ones(shape) * self._kva, 1)[:, :, None]
        p_kw, q_kvar = (lows + highs) / 2 + (highs - lows) / 2 * self._pattern
        return np.asarray(p_kw + 1j * q_kvar)

    def _keep_within(self, feasible: FeasibleSet) -> None:
        """The box's sides, and those of a polygon that has a vertex beyond the nominal output."""
        low, high, ones = feasible.lowest, feasible.highest, np.ones(len(self._kva))
        sides = [(ones, high.real), (-ones, -low.real), (1j * ones, high.imag)]
        sides.append((-1j * ones, -low.imag))
        for side in range(SIDES):
            outward = np.exp(1j * (np.angle(feasible.nominal) + np.pi * (2 * side + 1) / SIDES))
            used_kva = (feasible.nominal * outward.conj()).real
            sides.append((outward, np.maximum(self._kva * np.cos(np.pi / SIDES) - used_kva, 0)))
        outward, room_kva = (np.array(each) for each in zip(*sides, strict=True))
        # By side, range, p or q, and inverter: the further of the range's two ends.
        parts = np.stack([outward.real, outward.imag], axis=1)
        reaches = np.einsum("ke,sai->eskai", RANGES, parts).max(axis=0)
        facet, _, _, inverter = np.indices(reaches.shape).reshape(4, -1)
        places = facet * len(ones) + inverter, np.tile(np.arange(reaches[0].size), len(sides))
        self._append(sparse.csr_array((reaches.ravel(), places)), (room_kva / self._kva).ravel())

    def _append(self, on_amounts: sparse.csr_array, limits: RealArray) -> None:
        on_amounts.resize(len(limits), len(self._costs))
        self._rows.append(on_amounts)
        self._limits.append(limits)
