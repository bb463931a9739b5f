"""A balanced feeder, which came from another format, as a whole three-phase OpenDSS circuit."""

import cmath
import math
from collections.abc import Iterator

from orchestrator.exports.opendss_names import Names, new_draw
from orchestrator.exports.operating_point import OperatingPoint, TwoWinding
from orchestrator.grid.feeder import Line, Transformer

_STIFF_OHM = 1e-8j
_RATING_KVA = 1000.0  # only the base of a transformer's impedance
_NEGLIGIBLE_KVA = 1e-6


class BalancedCircuit:
    """The OpenDSS commands that build a balanced feeder.

    Transformers lose their phase shift, which moves no magnitude on a radial feeder.
    """

    def __init__(self, point: OperatingPoint) -> None:
        self._point = point
        self._elements, bus_names = Names(), Names()
        self._bases_kv = [node.base_kv for node in point.feeder.nodes]
        self.buses = [bus_names.new(node.bus) for node in point.feeder.nodes]

    def commands(self) -> Iterator[str]:
        point, feeder = self._point, self._point.feeder
        yield from self._sources()
        for line in feeder.lines:
            yield from self._line(point.as_fitted(line)) if line.closed else ()
        for unit in feeder.transformers:
            yield from self._transformer(unit) if unit.closed else ()
        for shunt in feeder.shunts:
            admittance = shunt.admittance.item() * point.capacitor_shares[shunt.name]
            yield from self._shunt(shunt.name, shunt.nodes[0], admittance)
        for draw in point.draws:
            name = self._elements.new(draw.inverter or f"load_{self.buses[draw.node]}")
            yield new_draw(draw, name, self._connection(draw.node))
        yield "MakeBusList"
        for bus, base_kv in zip(self.buses, self._bases_kv, strict=True):
            yield f"SetkVBase bus={bus} kvll={base_kv:.9g}"

    def _sources(self) -> Iterator[str]:
        source, scale = self._point.feeder.source, self._point.estimate.source_scale
        for index, node in enumerate(source.nodes):
            name = f"Vsource.source_{index}" if index else "Circuit.gridprobe"
            u_pu, angle = cmath.polar(source.voltage_pu[index] * scale)
            ohms = complex(source.impedance[index, index]) * self._base_ohm(node) or _STIFF_OHM
            yield (
                f"New {name} bus1={self.buses[node]} basekv={self._bases_kv[node]:.9g} "
                f"pu={u_pu:.10g} angle={math.degrees(angle):.9g} {_sequences(ohms)}"
            )

    def _line(self, line: Line) -> Iterator[str]:
        start, end = line.nodes
        yield (
            f"New Line.{self._elements.new(line.name)} bus1={self.buses[start]} "
            f"bus2={self.buses[end]} {_sequences(line.impedance.item() * self._base_ohm(start))} "
            "c1=0 c0=0"
        )
        for node in line.nodes:
            yield from self._shunt(line.name, node, line.shunt.item())

    def _transformer(self, unit: Transformer) -> Iterator[str]:
        model, (start, end) = TwoWinding.of(unit), unit.nodes
        percent = model.impedance * _RATING_KVA * 100
        yield (
            f"New Transformer.{self._elements.new(unit.name)} "
            f"buses=[{self.buses[start]} {self.buses[end]}] kvas=[{_RATING_KVA} {_RATING_KVA}] "
            f"kvs=[{self._bases_kv[start] * model.ratio:.12g} {self._bases_kv[end]:.12g}] "
            f"%loadloss={percent.real:.10g} xhl={percent.imag:.10g} ppm=0"
        )
        for node, admittance in zip(unit.nodes, model.shunts, strict=True):
            yield from self._shunt(unit.name, node, admittance)

    def _shunt(self, name: str, node: int, admittance: complex) -> Iterator[str]:
        if abs(admittance) > _NEGLIGIBLE_KVA:
            ohms = self._base_ohm(node) / admittance
            yield (
                f"New Reactor.{self._elements.new(name)} {self._connection(node)} "
                f"z=[{ohms.real:.10g} {ohms.imag:.10g}]"
            )

    def _connection(self, node: int) -> str:
        return f"phases=3 bus1={self.buses[node]} kv={self._bases_kv[node]:.9g}"

    def _base_ohm(self, node: int) -> float:
        return 1000 * self._bases_kv[node] ** 2


def _sequences(ohms: complex) -> str:
    return " ".join(f"r{n}={ohms.real:.10g} x{n}={ohms.imag:.10g}" for n in "10")
