"""Loads and inverters on a network, solved by OpenDSS."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from orchestrator.campaign.model import Campaign
from orchestrator.campaign.sections.devices import Inverter
from orchestrator.errors import PowerFlowError
from orchestrator.grid.feeder import GROUND, ComplexArray, Feeder, IndexArray, RealArray
from orchestrator.grid.importers.opendss.solution import solve_snapshot
from simulators.physics.network import Element, Network

TOLERANCES_PU = (1e-11, 1e-9, 1e-7)
"""Tried in turn: rounding in a very short line or a floating delta can keep the first unmet."""
ITERATIONS = 200
CONTROLS_OFF = -1


@dataclass(frozen=True)
class Flow:
    """One steady state. Arrays go by the feeder's nodes, or by its loads."""

    voltages_pu: ComplexArray
    injected_currents: ComplexArray
    """Into the network, from the loads, inverters and source at each node."""
    loads_kva: ComplexArray
    """What each load really consumes at this voltage."""
    own_currents: Mapping[str, Mapping[int, complex]]
    """By id and node, for each device that reads a line's flow or an inverter's output."""
    reference_deg: float = 0.0
    """What the sensors' common time reference adds to every angle."""


class Circuit:
    """One OpenDSS load for each connection, following p = p0 * u**k at any voltage."""

    def __init__(self, network: Network, campaign: Campaign, exponents: RealArray) -> None:
        """`exponents` has a row of k for p and a row for q, with a column for each load."""
        self.network = network
        feeder = network.feeder
        groups = [_inverter_connections(campaign, inverter) for inverter in campaign.inverters]
        sizes = np.array([len(group) for group in groups], dtype=np.intp)
        self._owners = np.repeat(np.arange(len(groups)), sizes)
        self._shares = 1 / sizes[self._owners]
        connections = [(load.node, load.return_node) for load in feeder.loads]
        connections += [connection for group in groups for connection in group]
        self._nodes, self._returns = np.array(connections, dtype=np.intp).reshape(-1, 2).T
        self._exponents = np.hstack([exponents, np.zeros((2, len(self._owners)))])
        self._output_rows = {
            inverter.id: (len(feeder.loads) + np.flatnonzero(self._owners == owner)).tolist()
            for owner, inverter in enumerate(campaign.inverters)
            if inverter.reads == "output"
        }
        self._metered_lines = {x.id: network.line(x.line) for x in campaign.devices if x.line}
        self._at_source = _elements_at_source(feeder)
        self._tolerances = list(TOLERANCES_PU)
        self._order: IndexArray = np.array([], dtype=np.intp)
        self._ordered_at = -1
        self._has_controls = network.dss.Solution.ControlMode() != CONTROLS_OFF and bool(
            network.dss.RegControls.Count() + network.dss.CapControls.Count()
        )

        network.dss.Command(
            "Set mode=snapshot loadmult=1 year=0 loadmodel=powerflow algorithm=normal "
            f"controlmode=off maxiterations={ITERATIONS}"
        )
        self._converge()
        self._nominal_pu = self._nominal_spans(self._voltages())
        self._first_load = network.dss.Loads.Count() + 1
        self._applied_kva = np.zeros(len(connections), dtype=complex)
        for index in range(len(connections)):
            self._define_load(index)
        self._ordered_at = -1

    def solve(
        self, loads_kva: ComplexArray, outputs_kva: ComplexArray, *, regulate: bool = False
    ) -> Flow:
        """The state at these loads (at 1 pu) and inverter outputs. Controls act if `regulate`."""
        demands = np.concatenate([loads_kva, -outputs_kva[self._owners] * self._shares])
        self._apply(demands)
        if self._ordered_at != self.network.revision:
            self.network.dss.Solution.SolveDirect()  # whatever was just cut off drops to zero
        if regulate and self._has_controls:
            self._run_controls()
        self._converge()
        return self._flow(demands)

    def loadings(self) -> dict[str, float]:
        """The latest solution's worst conductor of each rated branch, as a share of its rating."""
        feeder, voltages = self.network.feeder, self._voltages()
        rated: list[tuple[Element, Sequence[float]]] = [
            *((x, [x.rating_kva] * len(x.nodes)) for x in feeder.lines if x.rating_kva),
            *((unit, unit.ratings_kva) for unit in feeder.transformers if unit.ratings_kva),
        ]
        loadings = {}
        for branch, ratings in rated:
            currents = self.network.currents(branch, voltages)
            loadings[branch.name] = max(
                abs(currents.get(node, 0)) / rating
                for node, rating in zip(branch.nodes, ratings, strict=True)
                if node != GROUND
            )
        return loadings

    def _define_load(self, index: int) -> None:
        terminals, node, back = self.network.terminals, self._nodes[index], self._returns[index]
        back_number = "0" if back == GROUND else terminals[back].rpartition(".")[2]
        kv = self.network.base_kv[node] * self._nominal_pu[index]
        # Outside vminpu and vmaxpu OpenDSS would turn the load into an impedance.
        self.network.dss.Command(
            f"New Load.gridprobe_{index} phases=1 bus1={terminals[node]}.{back_number} kv={kv} "
            f"kw=0 kvar=0 status=fixed vminpu=1e-3 vlowpu=1e-3 vmaxpu=100 model=4 "
            f"cvrwatts={self._exponents[0, index]} cvrvars={self._exponents[1, index]}"
        )

    def _nominal_spans(self, no_load_pu: ComplexArray) -> RealArray:
        """1 pu across each connection: √3 between two of three phases, 2 across a split phase."""
        neutrals = [GROUND, *self.network.feeder.neutral_nodes.values()]
        apart = np.angle(no_load_pu[self._nodes] * no_load_pu[self._returns].conj(), deg=True)
        between_phases = np.where(np.abs(apart) > 150, 2.0, np.sqrt(3))
        return np.where(np.isin(self._returns, neutrals), 1.0, between_phases)

    def _apply(self, demands_kva: ComplexArray) -> None:
        loads = self.network.dss.Loads
        changed = np.flatnonzero(demands_kva != self._applied_kva)
        for index, demand in zip(changed.tolist(), demands_kva[changed].tolist(), strict=True):
            loads.Idx(self._first_load + index)
            loads.kW(demand.real)
            loads.kvar(demand.imag)
        self._applied_kva = demands_kva

    def _run_controls(self) -> None:
        dss = self.network.dss
        dss.Command("Set controlmode=static tolerance=1e-6")
        solve_snapshot(dss)  # controls that hunt are left where they stand
        dss.Command("Set controlmode=off")

    def _converge(self) -> None:
        solution = self.network.dss.Solution
        for attempt, tolerance in enumerate(self._tolerances):
            solution.Convergence(tolerance)
            solution.Solve()
            if solution.Converged():
                del self._tolerances[:attempt]
                return
        solution.SolveDirect()  # so that the next solution does not start from a wild state
        raise PowerFlowError("OpenDSS finds no steady state: the simulated feeder is overloaded.")

    def _voltages(self) -> ComplexArray:
        network = self.network
        if self._ordered_at != network.revision:
            names = network.dss.Circuit.YNodeOrder()
            positions = {name.lower(): position for position, name in enumerate(names)}
            self._order = np.array([positions.get(name, GROUND) for name in network.terminals])
            self._ordered_at = network.revision
        volts = np.append(np.asarray(network.dss.Circuit.YNodeVArray()).view(complex), 0)
        return np.asarray(volts[self._order] * network.rotation / (1000 * network.base_kv))

    def _flow(self, demands_kva: ComplexArray) -> Flow:
        feeder, voltages = self.network.feeder, self._voltages()
        grounded = np.append(voltages, 0)
        across = grounded[self._nodes] - grounded[self._returns]
        live = np.abs(across) > 1e-3
        across = np.where(live, across, 1.0)
        p_factor, q_factor = (np.abs(across) / self._nominal_pu) ** self._exponents * live
        consumed = demands_kva.real * p_factor + 1j * demands_kva.imag * q_factor
        drawn = (consumed / across).conj()
        injected = np.zeros_like(grounded)
        np.add.at(injected, self._nodes, -drawn)
        np.add.at(injected, self._returns, drawn)
        # A stiff source hides its own current, so add up what leaves its bus.
        at_source = list(feeder.source.nodes)
        injected[at_source] = 0
        for element in self._at_source:
            currents = self.network.currents(element, voltages)
            injected[at_source] += [currents.get(node, 0) for node in at_source]
        own = {id_: self._given_by(rows, drawn) for id_, rows in self._output_rows.items()}
        own |= {id_: self.network.currents(x, voltages) for id_, x in self._metered_lines.items()}
        return Flow(voltages, injected[:-1], consumed[: len(feeder.loads)], own)

    def _given_by(self, rows: list[int], drawn: ComplexArray) -> dict[int, complex]:
        """The current into each node from these connections."""
        given: dict[int, complex] = {}
        for row in rows:
            for node, sign in ((int(self._nodes[row]), -1), (int(self._returns[row]), 1)):
                given[node] = given.get(node, 0) + sign * drawn[row]
        return given


def _inverter_connections(campaign: Campaign, inverter: Inverter) -> list[tuple[int, int]]:
    """Each phase to its neutral or ground; between the phases where the bus has three wires."""
    feeder, bus = campaign.grid, inverter.bus
    nodes = [feeder.phase_nodes[bus][phase] for phase in campaign.phases_of(inverter)]
    if bus in feeder.three_wire_buses and len(nodes) > 1:
        return list(combinations(nodes, 2))
    return [(node, feeder.neutral_nodes.get(bus, GROUND)) for node in nodes]


def _elements_at_source(feeder: Feeder) -> list[Element]:
    elements: list[Element] = [*feeder.lines, *feeder.transformers, *feeder.shunts]
    return [each for each in elements if not set(each.nodes).isdisjoint(feeder.source.nodes)]
