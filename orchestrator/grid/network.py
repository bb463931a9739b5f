"""A feeder's linear part: the sparse admittance matrix, bordered by its source."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from orchestrator.grid.assembly import Pattern
from orchestrator.grid.factors import Factoriser
from orchestrator.grid.feeder import (
    GROUND,
    ComplexArray,
    Feeder,
    IndexArray,
    RealArray,
    Shunt,
    Transformer,
)
from orchestrator.grid.ports import Port, voltage_ports
from orchestrator.grid.service_transformers import Leakage, is_service_transformer

SMALLEST_SCALE = 0.02  # of an impedance, over the feeder file's


@dataclass(frozen=True)
class Settings:
    """Departures from the feeder file, in the order of the `Layout`'s lists. None: as filed."""

    r_scales: RealArray | None = None
    x_scales: RealArray | None = None
    tap_ratios: RealArray | None = None
    capacitor_states: RealArray | None = None
    transformer_r_scales: RealArray | None = None  # of the service transformers
    transformer_x_scales: RealArray | None = None


AS_FILED = Settings()


class Layout:
    """What stays fixed while impedances, taps and capacitors change.

    The state is the node voltages followed by the source currents, so that a stiff source needs no
    special case. Lines are padded to one width with idle conductors from ground to ground.
    """

    def __init__(self, feeder: Feeder) -> None:
        self.feeder = feeder
        self.size = len(feeder.nodes) + len(feeder.source.nodes)
        self.source_rows = np.arange(len(feeder.nodes), self.size)
        self.lines = [line for line in feeder.lines if line.closed]
        self.transformers = [unit for unit in feeder.transformers if unit.closed]
        self.regulators = [unit for unit in self.transformers if unit.tap and unit.tap.automatic]
        self.service_transformers = [
            unit for unit in self.transformers if is_service_transformer(unit, feeder)
        ]
        self.leakage = Leakage.of(self.service_transformers)
        self.capacitors = [shunt for shunt in feeder.shunts if shunt.automatic]
        self.fixed_shunts = [shunt for shunt in feeder.shunts if not shunt.automatic]
        self.tap_ratios = np.array([unit.tap.ratio for unit in self.regulators if unit.tap])
        self.capacitor_states = np.array([float(shunt.closed) for shunt in self.capacitors])

        count, width = len(self.lines), max((len(x.from_nodes) for x in self.lines), default=1)
        self.from_nodes = np.full((count, width), GROUND)
        self.to_nodes = np.full((count, width), GROUND)
        self.impedances = np.tile(np.eye(width, dtype=complex), (count, 1, 1))
        self.charging = np.zeros_like(self.impedances)
        for index, line in enumerate(self.lines):
            used = len(line.from_nodes)
            self.from_nodes[index, :used] = line.from_nodes
            self.to_nodes[index, :used] = line.to_nodes
            self.impedances[index, :used, :used] = line.impedance
            self.charging[index, :used, :used] = line.shunt
        self.line_terminals = np.hstack([self.from_nodes, self.to_nodes])

        fixed: list[Transformer | Shunt] = [
            *(unit for unit in self.transformers if not (unit.tap and unit.tap.automatic)),
            *(shunt for shunt in self.fixed_shunts if shunt.closed),
        ]
        self._fixed_values = np.concatenate(
            [_source_block(feeder).ravel(), *(element.admittance.ravel() for element in fixed)]
        )
        controlled: list[Transformer | Shunt] = [*self.regulators, *self.capacitors]
        self.rows, self.columns = self._entries(
            [(*feeder.source.nodes, *self.source_rows), *(e.nodes for e in fixed + controlled)]
        )
        self.pattern = Pattern(self.rows, self.columns, self.size)
        self.factorise = Factoriser(self.pattern.blank)

    @staticmethod
    @lru_cache(maxsize=8)
    def of(feeder: Feeder) -> "Layout":
        """Shared by all that work on this feeder."""
        return Layout(feeder)

    def _entries(self, blocks: list[tuple[int, ...]]) -> tuple[IndexArray, IndexArray]:
        width = self.from_nodes.shape[1]
        start, end = self.from_nodes, self.to_nodes
        corners = [(start, start), (end, end), (start, end), (end, start)]
        rows = [np.repeat(nodes, width) for nodes, _ in corners]
        columns = [np.tile(nodes, width).ravel() for _, nodes in corners]
        terminals = self.leakage.nodes
        rows.append(np.repeat(terminals, terminals.shape[1]))
        columns.append(np.tile(terminals, terminals.shape[1]).ravel())
        rows += [np.repeat(nodes, len(nodes)) for nodes in blocks]
        columns += [np.tile(nodes, len(nodes)) for nodes in blocks]
        return np.concatenate(rows), np.concatenate(columns)

    def values(
        self, series: ComplexArray, leakage: ComplexArray, controlled: list[ComplexArray]
    ) -> ComplexArray:
        """The matrix entries, in the order of `rows` and `columns`."""
        own, mutual = (series + self.charging).ravel(), -series.ravel()
        blocks = [block.ravel() for block in controlled]
        change = self.leakage.change_of_admittance(leakage).ravel()
        return np.concatenate([own, own, mutual, mutual, change, self._fixed_values, *blocks])

    def port_matrix(self, ports: Sequence[Port]) -> sparse.csr_array:
        """The matrix that takes a state to the ports' voltages."""
        weights = [weight for port in ports for weight in port.weights.values()]
        nodes = np.array([node for port in ports for node in port.weights], dtype=np.intp)
        starts = np.cumsum([0, *(len(port.weights) for port in ports)])
        # Complex, so that products with a state need no conversion.
        return sparse.csr_array(
            (np.array(weights, dtype=complex), nodes, starts), shape=(len(ports), self.size)
        )

    @cached_property
    def voltage_ports(self) -> list[Port]:
        return voltage_ports(self.feeder)

    @cached_property
    def split_phase_buses(self) -> set[str]:
        """Those with two legs in opposition."""
        phasors = np.sign(self.as_filed.no_load_state)
        return {
            bus
            for bus, nodes in self.feeder.phase_nodes.items()
            if len(nodes) == 2 and abs(phasors[list(nodes.values())].sum()) < 0.5
        }

    @cached_property
    def as_filed(self) -> "Network":
        return Network(self)


class Network:
    """The factorised matrix at one choice of impedances, taps and capacitors."""

    def __init__(self, layout: Layout, settings: Settings = AS_FILED) -> None:
        self.layout = layout
        self.tap_ratios = _given(settings.tap_ratios, layout.tap_ratios)
        states = _given(settings.capacitor_states, layout.capacitor_states)
        ones = np.ones(len(layout.lines))
        self.series = np.linalg.inv(
            layout.impedances.real * _given(settings.r_scales, ones)[:, None, None]
            + 1j * layout.impedances.imag * _given(settings.x_scales, ones)[:, None, None]
        )
        ones = np.ones(len(layout.service_transformers))
        self.leakage = layout.leakage.admittances(
            _given(settings.transformer_r_scales, ones), _given(settings.transformer_x_scales, ones)
        )
        self.regulator_admittances = [
            admittance_at_tap(unit, ratio)
            for unit, ratio in zip(layout.regulators, self.tap_ratios, strict=True)
        ]
        capacitors = [c.admittance * on for c, on in zip(layout.capacitors, states, strict=True)]
        values = layout.values(self.series, self.leakage, self.regulator_admittances + capacitors)
        self.matrix = layout.pattern.fill(values)
        self.factors = layout.factorise(self.matrix)
        supply = np.zeros(layout.size, dtype=complex)
        supply[layout.source_rows] = layout.feeder.source.voltage_pu
        self.no_load_state: ComplexArray = self.factors.solve(supply)

    def impedance_currents(
        self,
        state: ComplexArray,
        lines: IndexArray | slice = slice(None),
        units: IndexArray | slice = slice(None),
    ) -> tuple[ComplexArray, ComplexArray]:
        """The currents that a rise of r or x by its filed value would push into the nodes.

        For these lines and these service transformers, each by r or x, element, terminal and
        column of `state`. Since dY = -Y dZ Y, it is Y dZ Y v.
        """
        layout = self.layout
        state = np.concatenate([state, np.zeros_like(state[:1])])  # so that index -1 is ground
        across = state[layout.from_nodes[lines]] - state[layout.to_nodes[lines]]
        held_back = self._held_back_by_lines[:, lines] @ across
        return (
            np.concatenate([held_back, -held_back], axis=2),
            self._held_back_by_transformers[:, units] @ state[layout.leakage.nodes[units]],
        )

    @cached_property
    def _held_back_by_lines(self) -> ComplexArray:
        impedances = self.layout.impedances
        parts = np.array([impedances.real, 1j * impedances.imag])
        return np.asarray(self.series @ parts @ self.series)

    @cached_property
    def _held_back_by_transformers(self) -> ComplexArray:
        leakage, inverse = self.layout.leakage, self.leakage
        parts = np.array([leakage.resistance, 1j * leakage.reactance])
        return np.asarray(leakage.windings @ inverse @ parts @ inverse @ leakage.windings.conj().mT)


def admittance_at_tap(unit: Transformer, ratio: float) -> ComplexArray:
    """A tap is an ideal ratio in front of its winding."""
    turns = (unit.tap.ratio / ratio if unit.tap else 1.0) ** unit.tapped
    return unit.admittance * turns * turns[:, None]


def _source_block(feeder: Feeder) -> ComplexArray:
    identity = np.eye(len(feeder.source.nodes))
    return np.block([[0 * identity, -identity], [identity, feeder.source.impedance]])


def _given(values: RealArray | None, default: RealArray) -> RealArray:
    return default if values is None else values
