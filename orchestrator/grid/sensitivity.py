"""How a solved feeder answers to small changes of power, source, taps, capacitors and lines.

Complex vectors enter the real Jacobian with their real and imaginary parts interleaved.
"""

from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from orchestrator.grid.assembly import Pattern, dense, with_values
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.grid.network import factorise
from orchestrator.grid.powerflow import Connections, Flow
from orchestrator.grid.skeleton import Skeleton

COLUMNS_AT_ONCE = 16  # more would not stay in the cache


class Parameters:
    """The parameters of a power flow that may change, and the fixed patterns of their Jacobians.

    In order: p and q into each port, the source's scale, each automatic tap's ratio, the state of
    each automatic capacitor and of each other shunt and, if asked for, the scale of each line's r
    and x, then of each service transformer's.
    """

    def __init__(self, connections: Connections, *, with_lines: bool = False) -> None:
        layout, gather = connections.layout, connections.weights
        self.with_lines = with_lines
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

        # A port couples every pair of its nodes.
        owner = sparse.csr_array(
            (np.ones(gather.nnz), np.arange(gather.nnz), gather.indptr), shape=(ports, gather.nnz)
        )
        first, second = (owner.T @ owner).nonzero()
        self.port_of_pair = self.port_of_weight[first]
        self.pair_weights = self.weights[first] * self.weights[second]
        rows = _interleaved(np.concatenate([layout.rows, gather.indices[first]]))
        columns = _interleaved(np.concatenate([layout.columns, gather.indices[second]]))
        self.transposed_jacobian = Pattern(
            columns[:, [0, 1, 0, 1]].T.ravel(), rows[:, [0, 0, 1, 1]].T.ravel(), 2 * layout.size
        )

    def currents(self, values: ComplexArray) -> sparse.csr_array:
        """The current that a unit of each parameter pushes into each node, a row per parameter."""
        return with_values(self._blank, (values * self._live).view(np.float64))


class Sensitivity:
    """The linearised feeder in one slot of a flow."""

    def __init__(self, parameters: Parameters, flow: Flow, slot: int = 0) -> None:
        self._flow = flow
        self._state = np.append(flow.state[:, slot], 0)  # so that index -1 is ground
        per_kva = (flow.connections.shares / flow.port_voltages[:, slot]).conj()
        self._transposed_jacobian = parameters.transposed_jacobian.fill(
            self._jacobian(parameters, slot)
        )
        per_kw = parameters.weights * per_kva[parameters.port_of_weight]
        currents = [per_kw, -1j * per_kw, flow.network.layout.feeder.source.voltage_pu]
        currents += self._control_currents()
        if parameters.with_lines:
            in_lines, in_transformers = flow.network.impedance_currents(flow.state[:, [slot]])
            self.line_currents = in_lines[..., 0]
            currents += [in_lines.ravel(), in_transformers.ravel()]
        self.currents = parameters.currents(np.concatenate(currents))

    def gradients(self, outputs: ComplexArray) -> RealArray:
        """By parameter, the gradient of each `Re(output.conj() @ state)`, a row of `outputs`."""
        gradients: RealArray = self.currents @ self.adjoints(outputs)
        return gradients

    def adjoints(self, outputs: ComplexArray) -> RealArray:
        """The gradient of each output (a column) by the current into each node."""
        return np.ascontiguousarray(self._factors.solve(outputs.view(np.float64).T))

    def reduced_adjoints(
        self, skeleton: Skeleton, outputs: ComplexArray
    ) -> tuple[sparse.csr_array, RealArray]:
        """The two factors of `adjoints`, for outputs over the skeleton's nodes."""
        return skeleton.solve(self._transposed_jacobian, outputs.view(np.float64).T)

    def response(self, changes: RealArray) -> ComplexArray:
        """The change of state for each column of changes to the parameters."""
        currents = self.currents.T @ changes
        states = np.empty((len(currents) // 2, currents.shape[1]), dtype=complex)
        for start in range(0, currents.shape[1], COLUMNS_AT_ONCE):
            some = slice(start, start + COLUMNS_AT_ONCE)
            solved = self._factors.solve(currents[:, some], trans="T")
            states.real[:, some], states.imag[:, some] = solved[::2], solved[1::2]
        return states

    def reduced_response(
        self, skeleton: Skeleton, changes: sparse.sparray | RealArray
    ) -> tuple[sparse.csr_array, RealArray]:
        """Two factors of `response`, far sooner, for changes of power at the skeleton's buses."""
        currents = (self.currents.T @ changes)[_interleaved(skeleton.nodes).ravel()]
        extension, reduced = skeleton.solve(self._transposed_jacobian.T, dense(currents))
        return extension[::2] + 1j * extension[1::2], reduced

    @cached_property
    def _factors(self) -> SuperLU:
        return factorise(self._transposed_jacobian)

    def _jacobian(self, parameters: Parameters, slot: int) -> RealArray:
        """A port's current changes by `direct * dv + conjugate * conj(dv)`."""
        flow = self._flow
        voltages, power = flow.port_voltages[:, slot], flow.port_power_kva[:, slot]
        kp, kq = flow.injections.exponents or (0.0, 0.0)
        half_slope = (kp * power.real + 1j * kq * power.imag) / 2
        shares = flow.connections.shares
        direct = (shares * half_slope).conj() / np.abs(voltages) ** 2
        conjugate = (shares * (half_slope - power) / voltages**2).conj()
        plus, minus = (
            np.concatenate(
                [flow.network.values, -parameters.pair_weights * part[parameters.port_of_pair]]
            )
            for part in (direct + conjugate, direct - conjugate)
        )
        return np.concatenate([plus.real, -minus.imag, plus.imag, minus.real])

    def _control_currents(self) -> list[ComplexArray]:
        network = self._flow.network
        currents = []
        for unit, admittance, ratio in zip(
            network.layout.regulators,
            network.regulator_admittances,
            network.tap_ratios,
            strict=True,
        ):
            tapped, voltages = unit.tapped, self._state[list(unit.nodes)]
            currents.append(
                (tapped * (admittance @ voltages) + admittance @ (tapped * voltages)) / ratio
            )
        return currents + [
            -shunt.admittance @ self._state[list(shunt.nodes)]
            for shunt in network.layout.capacitors + network.layout.fixed_shunts
        ]


def _interleaved(nodes: IndexArray) -> IndexArray:
    """The real and the imaginary row of each node. Ground stays negative."""
    return 2 * nodes[:, None] + np.arange(2)
