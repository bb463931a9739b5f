"""A bound on what a probe can do to voltages or currents, whichever agents act.

While the slot changes, each agent may be at nominal, at its last setpoint or at its next. The worst
case for a quantity takes each agent's worst choice separately, so it is a sum over the inverters
and needs no search through subsets. A slow inverter may be anywhere along its own schedule, so it
counts with its worst change of slot at all times.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray

ENTRIES_AT_ONCE = 100_000  # so that they stay in the cache
FEATURES = 5
OVERSHOOT = 1.01  # a limit that is passed by less is mended by scaling the whole probe

Moves = tuple[tuple[float, float], tuple[float, float]]
"""Two things that an agent may do, each as weights on its last and its next setpoint."""

LEVELS: Moves = ((1, 0), (0, 1))
"""It is still at the last setpoint, or already at the next."""
STEPS: Moves = ((-1, 1), (-1, 0))
"""It steps to the next setpoint, or aborts to nominal."""
AS_PLANNED: Moves = ((0, 1), (0, 1))
"""It is at the next setpoint without fail. Only `effects_within` takes credit for that."""


@dataclass(frozen=True)
class Bound:
    """Each inverter changes row r by at most `features(change) @ sensitivities[inverter, :, r]`.

    The features are p, q, |p|, |q| and |p + jq|. Results have a row for each change of slot, from
    the start of the first to the end of the last.
    """

    moves: Moves
    sensitivities: RealArray
    allowances: RealArray
    names: Sequence[str]
    slow: tuple[int, ...] = ()  # columns of the probe

    def effects(self, probe: ComplexArray) -> RealArray:
        features = [_features(change) for change in self._changes(probe)]
        at_once = 1 + ENTRIES_AT_ONCE // max(probe.size, 1)
        sums = [np.zeros((len(probe) + 1, 0))]
        for start in range(0, len(self.allowances), at_once):
            first, second = (
                f @ self.sensitivities[:, :, start : start + at_once] for f in features
            )
            np.maximum(first, second, out=first)
            for inverter in self.slow:
                first[inverter] = first[inverter].max(axis=0)
            sums.append(np.maximum(first, 0, out=first).sum(axis=0))
        return np.hstack(sums)

    def effects_within(self, low: float, high: float, spare: float) -> RealArray:
        """By p or q, inverter and row: the worst of any setpoints between `low` and `high`.

        The sensitivities are taken as less certain by the share `spare`.
        """
        by_feature = self.sensitivities.transpose(1, 0, 2)
        centre, width = by_feature[:2], by_feature[2:4] + by_feature[4]
        width = width + spare * abs(centre)
        if self.moves == STEPS:
            return np.asarray((abs(centre) + width) * max(high - low, abs(low), abs(high)))
        worst: RealArray = np.maximum(*(centre * x + width * abs(x) for x in (low, high)))
        at_nominal = list(self.slow) if self.moves == AS_PLANNED else slice(None)
        worst[:, at_nominal] = np.maximum(worst[:, at_nominal], 0)
        return worst

    def usage(self, probe: ComplexArray) -> RealArray:
        """Effects as shares of the allowances. Scaling a probe scales them alike."""
        return self.effects(probe) / self.allowances

    def broken(self, probe: ComplexArray) -> tuple["Bound", RealArray]:
        """The rows that the probe breaks, and by how much."""
        excess = self.effects(probe).max(axis=0) - OVERSHOOT * self.allowances
        return self.only(np.flatnonzero(excess > 0)), excess[excess > 0]

    def tightest_states(
        self, probe: ComplexArray, usage: RealArray, count: int
    ) -> tuple[ComplexArray, ComplexArray]:
        """The agents before and after their worst moves, in the tightest changes of slot."""
        at = np.argsort(-usage.max(axis=1))[:count]
        own_at, (on_last, on_next) = self._worst_moves(probe, at, usage[at].argmax(axis=1))
        last, following = _setpoints_around(probe, own_at)
        before = np.maximum(-on_last, 0) * last
        return before, before + on_last * last + on_next * following

    def _worst_moves(
        self, probe: ComplexArray, at: IndexArray, rows: IndexArray
    ) -> tuple[IndexArray, RealArray]:
        """Each agent's own change of slot by (case, inverter), and its worst move there.

        A case is one of `rows` at one of the changes of slot `at`. A move is a pair of weights,
        on the last and on the next setpoint.
        """
        sensitivities, changes = self.sensitivities[:, :, rows], self._changes(probe)
        own_at = np.repeat(at[:, None], probe.shape[1], axis=1)
        if slow := list(self.slow):
            anywhere = [_features(change[:, slow]) @ sensitivities[slow] for change in changes]
            own_at[:, slow] = np.max(anywhere, axis=0).argmax(axis=1).T
        effects = [
            np.einsum(
                "icf,ifc->ci", _features(np.take_along_axis(change, own_at, 0)), sensitivities
            )
            for change in changes
        ]
        choices = np.argmax([np.zeros_like(effects[0]), *effects], axis=0)
        return own_at, np.array([(0, 0), *self.moves], dtype=float).T[:, choices]

    def gradient(self, probe: ComplexArray, weights: RealArray) -> ComplexArray:
        """Of `(weights * usage).sum()`, as d/dp + j d/dq."""
        at, rows = weights.nonzero()
        own_at, (on_last, on_next) = self._worst_moves(probe, at, rows)
        last, following = _setpoints_around(probe, own_at)
        change = on_last * last + on_next * following
        p, q, abs_p, abs_q, size = self.sensitivities[:, :, rows].transpose(1, 2, 0)
        pull = p + abs_p * np.sign(change.real) + 1j * (q + abs_q * np.sign(change.imag))
        pull += size * np.sign(change)
        pull *= (weights[at, rows] / self.allowances[rows])[:, None]
        total, inverters = with_nominal_ends(0 * probe), np.arange(probe.shape[1])
        np.add.at(total, (own_at, inverters), on_last * pull)
        np.add.at(total, (own_at + 1, inverters), on_next * pull)
        return total[1:-1]

    def usage_alone(self, direction: complex) -> RealArray:
        """By inverter and row: the usage of 1 kVA in this direction from that inverter alone."""
        effects: RealArray = _features(np.array([[direction]]))[0, 0] @ self.sensitivities
        return effects / self.allowances

    def reach_alone(self, direction: complex) -> RealArray:
        """How far each inverter could go in a direction of unit size, were it the only one."""
        return np.asarray(1 / self.usage_alone(direction).max(axis=1, initial=np.finfo(float).eps))

    def critical(self, sample: ComplexArray | None = None) -> "Bound":
        """The few rows that are tightest for some inverter alone, or in a slot of the sample."""
        rows = [self.usage_alone(unit).argmax(axis=1) for unit in (1, -1, 1j, -1j)]
        if sample is not None:
            rows.append(np.argsort(-self.usage(sample), axis=1)[:, :2].ravel())
        return self.only(np.unique(np.concatenate(rows)))

    def only(self, rows: IndexArray) -> "Bound":
        return replace(
            self,
            sensitivities=np.ascontiguousarray(self.sensitivities[:, :, rows]),
            allowances=self.allowances[rows],
            names=[self.names[row] for row in rows],
        )

    def _changes(self, probe: ComplexArray) -> list[ComplexArray]:
        padded = with_nominal_ends(probe)
        return [on_last * padded[:-1] + on_next * padded[1:] for on_last, on_next in self.moves]


def with_nominal_ends(probe: ComplexArray) -> ComplexArray:
    idle = np.zeros((1, probe.shape[1]), dtype=complex)
    return np.vstack([idle, probe, idle])


def _setpoints_around(probe: ComplexArray, at: IndexArray) -> tuple[ComplexArray, ComplexArray]:
    padded = with_nominal_ends(probe)
    return np.take_along_axis(padded, at, 0), np.take_along_axis(padded, at + 1, 0)


def _features(changes: ComplexArray) -> RealArray:
    """By (inverter, change, feature)."""
    p, q = changes.real.T, changes.imag.T
    return np.stack([p, q, np.abs(p), np.abs(q), np.hypot(p, q)], axis=-1)
