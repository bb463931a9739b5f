"""The voltages that a feeder's regulators hold."""

import numpy as np

from orchestrator.grid.feeder import ComplexArray, Feeder, Transformer
from orchestrator.grid.network import Network


def relay_rows(
    network: Network, units: list[Transformer], *, compensated: bool = True
) -> ComplexArray:
    """The matrix that takes a state to each unit's relay voltage, at the network's taps.

    A unit with no relay gets the voltage of its tapped winding's first conductor.
    """
    moved = dict(zip(network.layout.regulators, network.regulator_admittances, strict=True))
    rows = np.zeros((len(units), network.layout.size), dtype=complex)
    for row, unit in zip(rows, units, strict=True):
        assert unit.tap
        relay, winding, nodes = unit.tap.relay, unit.tap.conductors, np.array(unit.nodes)
        first = winding[relay.across[0] if relay else 0]
        row[nodes[first]] = 1
        if relay:
            row[[nodes[winding[other]] for other in relay.across[1:]]] -= 1
        if relay and compensated:
            np.add.at(row, nodes, relay.compensator * moved.get(unit, unit.admittance)[first])
    return rows


def regulated_point(feeder: Feeder, unit: Transformer) -> tuple[str, str]:
    """The bus and phase at which a regulator's relay is connected."""
    assert unit.tap
    position = unit.tap.relay.across[0] if unit.tap.relay else 0
    node = feeder.nodes[unit.nodes[unit.tap.conductors[position]]]
    return node.bus, node.phase
