"""How every voltage answers to every inverter, on the network as it has been learned."""

from dataclasses import dataclass

import numpy as np

from orchestrator.grid.feeder import RealArray
from orchestrator.probing.dispatch.scenarios import Scenarios


@dataclass(frozen=True)
class ResponseMatrix:
    """A row for each of `voltages`, a column for each of `inverters`; taps and capacitors held."""

    voltages: tuple[tuple[str, str], ...]  # bus and phase
    inverters: tuple[str, ...]
    du_dp_pu_per_kw: RealArray
    du_dq_pu_per_kvar: RealArray


def response_matrix(scenarios: Scenarios) -> ResponseMatrix:
    monitored, inverters = scenarios.ports.monitored, scenarios.campaign.inverters
    turns = np.sign(monitored.to_voltages @ scenarios.idle.state).conj()
    by_p, by_q = (
        ((monitored.to_voltages @ scenarios.response(step_kva)) * turns).real
        for step_kva in (1, 1j)
    )
    voltages = tuple((port.bus, port.phase) for port in monitored.ports)
    return ResponseMatrix(voltages, tuple(inverter.id for inverter in inverters), by_p, by_q)
