"""How a solved feeder answers to small changes of power, source, taps, capacitors and lines.

Complex vectors enter the real Jacobian with their real and imaginary parts interleaved.
"""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse

from orchestrator.grid.assembly import Pattern, Selection, dense, with_values
from orchestrator.grid.factors import Factoriser, Factors
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.grid.powerflow import Connections, Flow
from orchestrator.grid.skeleton import Skeleton

COLUMNS_AT_ONCE, ENTRIES_AT_ONCE = 16, 30_000  # more would not stay in the cache


class Parameters:
    """The parameters of a power flow that may change, and the fixed patterns of their Jacobians.

    In order: p and q into each port, the source's scale, each automatic tap's ratio, the state of
    each automatic capacitor and of each other shunt and, if asked for, the scale of each line's r
    and x, then of each service transformer's.
    """

    def __init__(self, connections: Connections, *, with_lines: bool = False) -> None:
        layout, gather = connections.layout, connections.weights
        self._layout, self.with_lines = layout, with_lines
        ports, lines = len(connections.ports), len(layout.lines) * with_lines
        controls_by_kind = len(layout.regulators), len(layout.capacitors), len(layout.fixed_shunts)
        units = len(layout.service_transformers) * with_lines
        counts = [ports, ports, 1, *controls_by_kind, lines, lines, units, units]
        ranges = [np.arange(*bounds) for bounds in pairwise(accumulate(counts, initial=0))]
        self.p, self.q, self.source, self.taps, self.capacitors, self.fixed_shunts = ranges[:6]
        self.line_r, self.line_x, self.transformer_r, self.transformer_x = ranges[6:]
        self.impedances = np.concatenate(ranges[6:])
        self.count = sum(counts)

        lengths = np.diff(gather.indptr)
        self.port_of_weight = np.repeat(np.arange(ports), lengths)
        self.weights = gather.data.real
        controls = [unit.nodes for unit in layout.regulators]
        controls += [shunt.nodes for shunt in layout.capacitors + layout.fixed_shunts]
        line_nodes = layout.line_terminals[:lines]
        unit_nodes = layout.leakage.nodes[:units]
        branches = [*[line_nodes.ravel()] * 2, *[unit_nodes.ravel()] * 2]
        nodes = np.concatenate([*[gather.indices] * 2, layout.source_rows, *controls, *branches])
        sizes = np.concatenate(
            [
                *[lengths] * 2,
                [len(layout.source_rows), *map(len, controls)],
                np.full(2 * lines, line_nodes.shape[1]),
                np.full(2 * units, unit_nodes.shape[1]),
            ]
        )
        self._live = nodes >= 0
        indices = _interleaved(np.maximum(nodes, 0)).ravel()
        self._blank = sparse.csr_array(
            (np.zeros(len(indices)), indices, 2 * np.cumsum([0, *sizes])),
            shape=(self.count, 2 * layout.size),
        )
        self._blank_columns = self._blank.T
        self._blank_for_powers = self._blank[: 2 * ports].T

        # A port couples every pair of its nodes.
        owner = sparse.csr_array(
            (np.ones(gather.nnz), np.arange(gather.nnz), gather.indptr), shape=(ports, gather.nnz)
        )
        first, second = (owner.T @ owner).nonzero()
        self.port_of_pair = self.port_of_weight[first]
        self.pair_weights = self.weights[first] * self.weights[second]
        network = layout.pattern.blank.tocoo()
        rows = _interleaved(np.concatenate([network.row, gather.indices[first]], dtype=np.intp))
        columns = _interleaved(np.concatenate([network.col, gather.indices[second]], dtype=np.intp))
        self.jacobian = Pattern(
            rows[:, [0, 0, 1, 1]].T.ravel(), columns[:, [0, 1, 0, 1]].T.ravel(), 2 * layout.size
        )
        """Its pattern is symmetric, so that it serves the transpose as well."""
        self.transposed = Selection(self.jacobian.blank, lambda matrix: matrix.T.tocsc())
        self.factorise = Factoriser(self.jacobian.blank)

    def skeleton(self, observed: IndexArray) -> Skeleton:
        return Skeleton(self._layout, self.jacobian.blank, observed)

    def currents(self, values: ComplexArray) -> sparse.csr_array:
        """The current that a unit of each parameter pushes into each node, a row per parameter."""
        return with_values(self._blank, (values * self._live).view(np.float64))

    def as_columns(self, currents: sparse.csr_array) -> sparse.csc_array:
        return with_values(self._blank_columns, currents.data)

    def power_currents(self, values: ComplexArray) -> sparse.csc_array:
        """The currents of the ports' p and q alone, with a column for each."""
        return with_values(self._blank_for_powers, values.view(np.float64))


class Sensitivity:
    """The linearised feeder in one slot of a flow."""

    def __init__(self, parameters: Parameters, flow: Flow, slot: int = 0) -> None:
        self._parameters, self._flow, self._slot = parameters, flow, slot
        self._jacobian = parameters.jacobian.fill(self._jacobian_entries())
        per_kva = (flow.connections.shares / flow.port_voltages[:, slot]).conj()
        per_kw = parameters.weights * per_kva[parameters.port_of_weight]
        self._per_power = np.concatenate([per_kw, -1j * per_kw])

    @cached_property
    def currents(self) -> sparse.csr_array:
        """What a unit of each parameter pushes into each node, a row per parameter."""
        parts = [self._per_power, self._flow.network.layout.feeder.source.voltage_pu]
        parts += self._control_currents()
        if self._parameters.with_lines:
            parts += [each.ravel() for each in self._impedance_currents]
        return self._parameters.currents(np.concatenate(parts))

    @property
    def line_currents(self) -> ComplexArray:
        """By r or x, line and terminal."""
        return self._impedance_currents[0][..., 0]

    def gradients(self, outputs: ComplexArray) -> RealArray:
        """By parameter, the gradient of each `Re(output.conj() @ state)`, a row of `outputs`."""
        gradients: RealArray = self.currents @ self.adjoints(outputs)
        return gradients

    def adjoints(self, outputs: ComplexArray) -> RealArray:
        """The gradient of each output (a column) by the current into each node."""
        return np.ascontiguousarray(self._adjoint_factors.solve(outputs.view(np.float64).T))

    def reduced_adjoints(
        self, skeleton: Skeleton, outputs: ComplexArray
    ) -> tuple[sparse.csr_array, RealArray]:
        """The two factors of `adjoints`, for outputs over the skeleton's nodes."""
        transposed = self._parameters.transposed(self._jacobian)
        return skeleton.solve(transposed, outputs.view(np.float64).T)

    def response(self, changes: RealArray) -> ComplexArray:
        """The change of state for each column of changes to the parameters, or to p and q alone."""
        currents = self._pushed(changes)
        states = np.empty((len(currents) // 2, currents.shape[1]), dtype=complex)
        at_once = max(COLUMNS_AT_ONCE, ENTRIES_AT_ONCE // len(currents))
        for start in range(0, currents.shape[1], at_once):
            some = slice(start, start + at_once)
            solved = self._factors.solve(currents[:, some])
            states.real[:, some], states.imag[:, some] = solved[::2], solved[1::2]
        return states

    def reduced_response(
        self, skeleton: Skeleton, changes: sparse.sparray | RealArray
    ) -> tuple[sparse.csr_array, RealArray]:
        """Two factors of `response`, far sooner, for changes at the skeleton's buses."""
        currents = self._pushed(changes)[_interleaved(skeleton.nodes).ravel()]
        extension, reduced = skeleton.solve(self._jacobian, dense(currents))
        return extension[::2] + 1j * extension[1::2], reduced

    def _pushed(self, changes: sparse.sparray | RealArray) -> sparse.sparray | RealArray:
        if changes.shape[0] == self._parameters.count:
            return self._parameters.as_columns(self.currents) @ changes
        return self._parameters.power_currents(self._per_power) @ changes

    @cached_property
    def _factors(self) -> Factors:
        return self._parameters.factorise(self._jacobian)

    @cached_property
    def _adjoint_factors(self) -> Factors:
        """Factors of their own, since SuperLU takes twice as long to solve with a transpose."""
        return self._parameters.factorise(self._parameters.transposed(self._jacobian))

    @cached_property
    def _impedance_currents(self) -> tuple[ComplexArray, ComplexArray]:
        return self._flow.network.impedance_currents(self._flow.state[:, [self._slot]])

    def _jacobian_entries(self) -> RealArray:
        """A port's current changes by `direct * dv + conjugate * conj(dv)`."""
        parameters, flow, slot = self._parameters, self._flow, self._slot
        voltages, power = flow.port_voltages[:, slot], flow.port_power_kva[:, slot]
        kp, kq = flow.injections.exponents or (0.0, 0.0)
        half_slope = (kp * power.real + 1j * kq * power.imag) / 2
        shares = flow.connections.shares
        direct = (shares * half_slope).conj() / np.abs(voltages) ** 2
        conjugate = (shares * (half_slope - power) / voltages**2).conj()
        plus, minus = (
            np.concatenate(
                [flow.network.matrix.data, -parameters.pair_weights * part[parameters.port_of_pair]]
            )
            for part in (direct + conjugate, direct - conjugate)
        )
        return np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])

    def _control_currents(self) -> list[ComplexArray]:
        network = self._flow.network
        state = np.append(self._flow.state[:, self._slot], 0)  # so that index -1 is ground
        currents = []
        for unit, admittance, ratio in zip(
            network.layout.regulators,
            network.regulator_admittances,
            network.tap_ratios,
            strict=True,
        ):
            tapped, voltages = unit.tapped, state[list(unit.nodes)]
            currents.append(
                (tapped * (admittance @ voltages) + admittance @ (tapped * voltages)) / ratio
            )
        return currents + [
            -shunt.admittance @ state[list(shunt.nodes)]
            for shunt in network.layout.capacitors + network.layout.fixed_shunts
        ]


def _interleaved(nodes: IndexArray) -> IndexArray:
    """The real and the imaginary row of each node. Ground stays negative."""
    return 2 * nodes[:, None] + np.arange(2)
