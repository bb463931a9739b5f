"""The feeder's limits as rows of `excess <= 0`: an upper and a lower one for each quantity.

A voltage's excess is in per unit, and a current's is a share of its rating.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from orchestrator.grid.feeder import ComplexArray, IndexArray, Mask, RealArray
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.dispatch.loadings import Loadings, overload
from orchestrator.probing.dispatch.results import Breach, Limit
from orchestrator.probing.dispatch.scenarios import Scenarios

NEGLIGIBLE_PU = 1e-4  # of a voltage: a quarter of the step in which an inverter reads it
NEGLIGIBLE_LOADING = 1e-3
MOST_BREACHES = 10


class Constraints:
    """The rows are overvoltages and undervoltages, then overloads by export and by import.

    Voltage limits hold at buses with a load or an inverter, on all their phases. They hold with
    the taps as they stand, and where regulators answer the inverters, in further rows after that.
    """

    def __init__(self, scenarios: Scenarios) -> None:
        self._scenarios, campaign = scenarios, scenarios.campaign
        monitored = self._monitored = scenarios.ports.monitored
        supplied = {x.bus for x in campaign.grid.loads} | {x.bus for x in campaign.inverters}
        kept = np.flatnonzero([port.bus in supplied for port in monitored.ports])
        self.ports = [monitored.ports[row] for row in kept]
        self._to_voltages = monitored.to_voltages[kept]
        turns = np.sign(self._to_voltages @ scenarios.idle.state).conj()
        self._to_rises = self._to_voltages.multiply(turns).tocsr()
        self._per_tap = self._rises(scenarios.per_tap)
        self._limits, self._regulators = campaign.limits, scenarios.regulators
        self._voltage_kinds = 4 if self._regulators.any_answers else 2
        sizes = [len(self.ports)] * self._voltage_kinds + [len(monitored.ratings_kva)] * 2
        self.kinds = np.repeat(np.arange(len(sizes)), sizes)
        self.voltage_rows = self._voltage_kinds * len(self.ports)
        is_voltage = self.kinds < self._voltage_kinds
        self.answered = is_voltage & (self.kinds >= 2)
        self.negligible = np.where(is_voltage, NEGLIGIBLE_PU, NEGLIGIBLE_LOADING)

        per_kw = scenarios.response(1.0)
        self.loadings = Loadings(scenarios, per_kw)
        rises = self._by_voltage_row(self._rises(per_kw), self._regulators.rises(per_kw))
        self.per_kw: RealArray = np.vstack([rises, self.loadings.per_kw])
        """The sensitivity of each row to each inverter's active power, at idle."""

    def excess(self, state: ComplexArray) -> RealArray:
        """For each column of states. Regulators that answer are taken to have no dead band."""
        u_pu = self._by_voltage_row(
            abs(self._to_voltages @ state), self._regulators.rises_at(state)
        )
        bounds = [self._limits.u_max_pu, -self._limits.u_min_pu] * (self._voltage_kinds // 2)
        overloads = overload(self.loadings.at(state))
        return np.vstack([u_pu - np.repeat(bounds, len(self.ports))[:, None], overloads])

    def per_kw_at(self, row: int, state: ComplexArray, sensitivity: Sensitivity) -> RealArray:
        """The sensitivity of one row's voltage or current, at another state, with the taps held."""
        if row < self.voltage_rows:
            to_phasor, sign = self._to_voltages[[row % len(self.ports)]], (-1) ** self.kinds[row]
        else:
            to_phasor, sign = (
                self.loadings.matrix[[(row - self.voltage_rows) % self.loadings.count]],
                1,
            )
        ports = self._scenarios.ports
        gradient = sensitivity.gradients(to_phasor.toarray().conj() * np.sign(to_phasor @ state))
        return np.asarray(sign * gradient[ports.parameters.p, 0] @ ports.into_ports)

    def voltage_errors(self, impedance_errors: ComplexArray) -> RealArray:
        """Each port's rise in each draw, with these errors from `Scenarios.impedance_errors`."""
        return np.asarray(
            self._supply_rises + self._rises(impedance_errors) @ self._scenarios.mixing
        )

    def drawn(
        self,
        expected: RealArray,
        states: ComplexArray,
        columns: IndexArray,
        voltage_errors: RealArray,
    ) -> "Draws":
        """The draws around each row's `expected` excess, at or near its own column of states.

        `voltage_errors` has a block of ports for each kind of voltage row, or one for all.
        """
        ports, voltages = len(self.ports), slice(self.voltage_rows)
        signs = np.array([1.0, -1.0] * (self._voltage_kinds // 2))[:, None, None]
        errors = np.reshape(signs * voltage_errors, (self.voltage_rows, voltage_errors.shape[-1]))
        # The sensors' bias lasts, so hours do not average it out. A sigma of it is kept in hand.
        errors += expected[voltages, None] + self._scenarios.bias_sigma_pu
        if self._regulators.any_answers:
            relays_pu = self._regulators.rises_at(states)
            ideal = self._regulators.ideal_answer(relays_pu).T[:, :, None]
            misses = self._regulators.answer(relays_pu) - ideal
            per_tap, answered = np.vstack([self._per_tap, -self._per_tap]), errors[2 * ports :]
            own_columns = columns[2 * ports : self.voltage_rows]
            for column in np.unique(own_columns):
                rows = own_columns == column
                answered[rows] += per_tap[rows] @ misses[column]
        own = np.take_along_axis(self.loadings.at(states), columns[voltages.stop :, None], axis=1)
        most = expected[voltages.stop :, None] + self.loadings.most_overload(own) - overload(own)
        return Draws(self.loadings, expected, errors, own, np.append(errors.max(axis=1), most))

    def drawn_at(self, state: ComplexArray, impedance_errors: ComplexArray) -> "Draws":
        """The draws around one state."""
        columns, errors = np.zeros_like(self.kinds), self.voltage_errors(impedance_errors)
        return self.drawn(self.excess(state)[:, 0], state, columns, errors)

    @cached_property
    def idle(self) -> "Draws":
        """The draws with no active power from any inverter."""
        return self.drawn_at(self._scenarios.idle.state, self._scenarios.idle_impedance_errors)

    def limit(self, row: int) -> Limit:
        names = self._monitored.conductor_names
        if row >= self.voltage_rows:
            return Limit(kind="overload", element=names[(row - self.voltage_rows) % len(names)])
        port = self.ports[row % len(self.ports)]
        if self.kinds[row] % 2:
            return Limit(kind="undervoltage", element=port.bus, phase=port.phase)
        return Limit(kind="overvoltage", element=port.bus, phase=port.phase)

    def breaches(self, state: ComplexArray, draws: "Draws", rows: IndexArray) -> tuple[Breach, ...]:
        """The likeliest of these rows to be broken, at one state. An element counts once."""
        u_pu = self._by_voltage_row(
            abs(self._to_voltages @ state), self._regulators.rises_at(state)
        )
        expected_pu = np.append(abs(u_pu), abs(self.loadings.at(state)))
        drawn = draws.of(rows)
        chances, depths = (drawn > 0).mean(axis=1), drawn.mean(axis=1)
        found: dict[Limit, Breach] = {}
        for index in np.lexsort((-depths / self.negligible[rows], -chances)):
            if not chances[index] or len(found) == MOST_BREACHES:
                break
            if (limit := self.limit(rows[index])) not in found:
                value_pu = round(expected_pu[rows[index]], 5)
                found[limit] = Breach(
                    **dict(limit), expected_pu=value_pu, probability=chances[index]
                )
        return tuple(found.values())

    @cached_property
    def _supply_rises(self) -> RealArray:
        rises = self._scenarios.supply_errors.real_parts(self._to_rises)
        return rises + self._per_tap @ self._regulators.taps

    def _rises(self, changes: ComplexArray) -> RealArray:
        return np.asarray((self._to_rises @ changes).real)

    def _by_voltage_row(self, u_pu: RealArray, relay_rises_pu: RealArray) -> RealArray:
        """Voltages or their changes, with the sign of each row and the regulators' ideal answer."""
        if not self._regulators.any_answers:
            return np.vstack([u_pu, -u_pu])
        answered_pu = u_pu + self._per_tap @ self._regulators.ideal_answer(relay_rises_pu)
        return np.vstack([u_pu, -u_pu, answered_pu, -answered_pu])


@dataclass(frozen=True)
class Draws:
    """Each row's excess in each draw. Those of the many currents are worked out on demand."""

    loadings: Loadings
    expected: RealArray  # by row
    voltages: RealArray  # by voltage row and draw
    currents: ComplexArray  # by overload row: the loading around which it is drawn
    peak: RealArray
    """By row: no draw's excess is greater."""

    def of(self, rows: IndexArray) -> RealArray:
        """For these rows, which are in ascending order."""
        voltages, currents = np.split(rows, [np.searchsorted(rows, len(self.voltages))])
        if not len(currents):
            return self.voltages[voltages]
        around = self.currents[currents - len(self.voltages)]
        drawn = around + self.loadings.errors(currents - len(self.voltages))
        overloads = self.expected[currents, None] + overload(drawn) - overload(around)
        return np.vstack([self.voltages[voltages], overloads])

    def risk(self, counted: Mask | bool = True) -> float:
        """The share of draws that break any limit, or any of the rows that are `counted`."""
        return float((self.of(np.flatnonzero((self.peak > 0) & counted)) > 0).any(axis=0).mean())
