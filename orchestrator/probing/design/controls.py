"""Where the source and the regulators stand, at loads that are not the feeder file's."""

import numpy as np

from orchestrator.grid.feeder import IndexArray, RealArray
from orchestrator.grid.powerflow import base_case
from orchestrator.probing.design.live_voltages import LiveVoltages
from orchestrator.probing.design.monitored import MonitoredQuantities

TAP_SIGMA = 0.05
HELD_SIGMA_PU = 0.015
"""How well a regulator keeps the voltage that it has in the feeder file's own solution."""
READ_SIGMA_PU = 0.008
"""How well a reading matches the expected feeder's voltage, whose loads are not known."""


def voltage_targets(
    monitored: MonitoredQuantities, live: LiveVoltages
) -> tuple[IndexArray, RealArray, RealArray]:
    """Watched ports, the voltages that they should have, and the sigmas of those."""
    feeder = monitored.layout.feeder
    row_of = {(port.bus, port.phase): row for row, port in enumerate(monitored.ports)}
    tapped = (
        feeder.nodes[unit.nodes[unit.tap.conductors[0]]]
        for unit in monitored.layout.regulators
        if unit.tap
    )
    ports = np.array(
        [row_of[x.bus, x.phase] for x in tapped if (x.bus, x.phase) in row_of], np.intp
    )
    u_pu = monitored.u_pu(base_case(feeder).state[:, 0])[ports] if ports.size else np.zeros(0)
    sigmas_pu = np.full(len(ports), HELD_SIGMA_PU)
    if not live.corroborated:
        return ports, u_pu, sigmas_pu
    return (
        np.append(ports, live.ports),
        np.append(u_pu, live.u_pu),
        np.append(sigmas_pu, np.hypot(READ_SIGMA_PU, live.bias_pu)),
    )


def likeliest_changes(slopes: RealArray, misses: RealArray, source_sigma_pu: float) -> RealArray:
    """Of the source and then each tap. `slopes` and `misses` are in sigmas of their targets."""
    sigmas = np.append(source_sigma_pu, np.full(slopes.shape[1] - 1, TAP_SIGMA))
    jacobian = slopes * sigmas
    gain = jacobian.T @ jacobian + np.eye(len(sigmas))
    return np.asarray(sigmas * np.linalg.solve(gain, jacobian.T @ misses))
