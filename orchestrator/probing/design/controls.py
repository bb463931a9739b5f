"""Where the source and the regulators stand, at loads that are not the feeder file's."""

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.grid.powerflow import Connections, Injections, solve
from orchestrator.probing.design.live_voltages import LiveVoltages
from orchestrator.probing.design.monitored import MonitoredQuantities

TAP_SIGMA = 0.05
HELD_SIGMA_PU = 0.015
"""How well a regulator keeps the voltage that it has in the feeder file's own solution."""
READ_SIGMA_PU = 0.008
"""How well a reading matches the expected feeder's voltage, whose loads are not known."""


def regulated_voltages(
    monitored: MonitoredQuantities, connections: Connections
) -> tuple[IndexArray, RealArray]:
    """The ports that regulators hold, and their voltages in the feeder file's own solution.

    The first of `connections` are the feeder's loads.
    """
    feeder = monitored.layout.feeder
    tapped = (
        feeder.nodes[unit.nodes[unit.tap.conductors[0]]]
        for unit in monitored.layout.regulators
        if unit.tap
    )
    rows = [monitored.row_of.get((node.bus, node.phase), -1) for node in tapped]
    ports = np.array([row for row in rows if row >= 0], np.intp)
    if not ports.size:
        return ports, np.zeros(0)
    power_kva = np.zeros((len(connections.ports), 1), dtype=complex)
    power_kva[: len(feeder.loads), 0] = [-complex(x.p_kw, x.q_kvar) for x in feeder.loads]
    as_filed = solve(
        monitored.layout.as_filed, connections, Injections(power_kva), tolerance_pu=1e-5
    )
    return ports, monitored.u_pu(as_filed.state[:, 0])[ports]


def voltage_targets(
    regulated: tuple[IndexArray, RealArray], live: LiveVoltages
) -> tuple[IndexArray, RealArray, RealArray]:
    """Monitored ports, the voltages that they should have, and the sigmas of those."""
    ports, u_pu = regulated
    sigmas_pu = np.full(len(ports), HELD_SIGMA_PU)
    if not live.corroborated:
        return ports, u_pu, sigmas_pu
    return (
        np.append(ports, live.ports),
        np.append(u_pu, live.u_pu),
        np.append(sigmas_pu, np.hypot(READ_SIGMA_PU, live.bias_pu)),
    )


def likeliest_changes(
    sensitivities: RealArray, residuals: RealArray, source_sigma_pu: float
) -> RealArray:
    """Of the source and then each tap. The arguments are in sigmas of their targets."""
    sigmas = np.append(source_sigma_pu, np.full(sensitivities.shape[1] - 1, TAP_SIGMA))
    jacobian = sensitivities * sigmas
    gain = jacobian.T @ jacobian + np.eye(len(sigmas))
    return np.asarray(sigmas * np.linalg.solve(gain, jacobian.T @ residuals))
