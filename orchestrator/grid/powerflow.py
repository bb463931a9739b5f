"""The steady state of a feeder, for many slots or scenarios at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from orchestrator.errors import PowerFlowError
from orchestrator.grid.anderson import Anderson
from orchestrator.grid.assembly import for_products
from orchestrator.grid.feeder import ComplexArray, Feeder, RealArray
from orchestrator.grid.network import Layout, Network
from orchestrator.grid.ports import Port, load_port

TOLERANCE_PU = 1e-11
MAX_ITERATIONS = 200
SLOW = 0.5  # an iteration leaves this much of the error only on a feeder near collapse


class Connections:
    """The ports of a feeder through which power may flow."""

    def __init__(self, layout: Layout, ports: Sequence[Port]) -> None:
        self.layout = layout
        self.ports = ports
        self.weights = layout.port_matrix(ports)
        self.shares = np.array([port.share for port in ports], dtype=complex)
        self.gather = for_products(self.weights)
        self.scatter = for_products(self.weights.T.tocsr())
        # 1 pu across two phases is √3 times the node base, or twice it on a split-phase service.
        across = np.abs(self.gather @ layout.as_filed.no_load_state)
        to_ground = np.abs(layout.as_filed.no_load_state[[min(port.weights) for port in ports]])
        between = np.array([port.between_phases for port in ports], dtype=bool)
        spans = np.where(across > 1.95 * to_ground, 2.0, np.sqrt(3))
        self.nominal_pu: RealArray = np.where(between, spans, 1.0)


@dataclass(frozen=True)
class Injections:
    """Power into each port at 1 pu, with a column per slot: `p * u**kp + 1j * q * u**kq`."""

    power_kva: ComplexArray
    exponents: tuple[RealArray, RealArray] | None = None  # kp and kq, by port
    source_scale: float | RealArray = 1.0  # one for all slots, or one for each

    def at(self, u_pu: RealArray) -> ComplexArray:
        if self.exponents is None:
            return self.power_kva
        kp, kq = self.exponents
        power = self.power_kva.copy()
        by_kp = u_pu ** kp[:, None]
        power.real *= by_kp
        power.imag *= by_kp if kq is kp else u_pu ** kq[:, None]
        return power


@dataclass(frozen=True)
class Flow:
    """A solved feeder. Arrays have a column per slot."""

    network: Network
    connections: Connections
    injections: Injections
    state: ComplexArray  # node voltages, then source currents
    port_voltages: ComplexArray

    @property
    def port_u_pu(self) -> RealArray:
        return np.abs(self.port_voltages) / self.connections.nominal_pu[:, None]

    @property
    def port_power_kva(self) -> ComplexArray:
        injections = self.injections
        return injections.at(self.port_u_pu) if injections.exponents else injections.power_kva


def solve(
    network: Network,
    connections: Connections,
    injections: Injections,
    *,
    start: ComplexArray | None = None,
    tolerance_pu: float = TOLERANCE_PU,
    floor_pu: RealArray | None = None,
) -> Flow:
    """Iterate on the port currents, with one factorisation for every slot and iteration.

    `start` is a guess of the port voltages. It gives up once a port is below its `floor_pu`.
    """
    source_scales = np.full(injections.power_kva.shape[1], injections.source_scale)
    state = network.no_load_state[:, None] * source_scales
    voltages = connections.gather @ state if start is None else start
    nominal, shares = connections.nominal_pu[:, None], connections.shares[:, None]
    power = shares * injections.power_kva
    currents = np.zeros(voltages.shape, dtype=complex)
    anderson, change = None, np.inf
    with np.errstate(all="ignore"):
        for _ in range(MAX_ITERATIONS):
            if injections.exponents is not None:
                power = shares * injections.at(np.abs(voltages) / nominal)
            # Solving for the change alone keeps the round-off of micro-ohm switches from recurring.
            earlier, currents = currents, np.conj(power / voltages)
            state += network.factors.solve(connections.scatter @ (currents - earlier))
            before, voltages = voltages, connections.gather @ state
            last_change, change = change, np.abs(voltages - before).max(initial=0.0)
            if change < tolerance_pu:
                return Flow(network, connections, injections, state, voltages)
            if floor_pu is not None and (abs(voltages) < floor_pu[:, None] * nominal).any():
                break
            if not change < 10:
                break
            if anderson or SLOW * last_change < change < last_change:
                anderson = anderson or Anderson()
                voltages = anderson.next_guess(before, voltages)
    raise PowerFlowError(
        "The power flow has no solution: the loads exceed what the feeder carries."
    )


def base_case(feeder: Feeder) -> Flow:
    """The feeder with its file's loads, at constant power. Node voltages are `state[:nodes, 0]`."""
    layout = Layout.of(feeder)
    connections = Connections(layout, [load_port(feeder, load) for load in feeder.loads])
    power = np.array([-complex(load.p_kw, load.q_kvar) for load in feeder.loads], dtype=complex)
    return solve(layout.as_filed, connections, Injections(power[:, None]))
