"""The numerical rank of the readings' Jacobian with respect to the unmetered loads.

This is the paper's Jacobian with the voltages eliminated, so the two lack the same rank. As in the
paper, the feeder and the sensors are exact and the loads draw constant power: rank that came from a
load's voltage exponent would rest on a figure that nobody knows exactly.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.grid.powerflow import Flow, Injections, solve
from orchestrator.grid.sensitivity import Parameters, Sensitivity
from orchestrator.probing.assessment.report import HiddenGroup, Rank
from orchestrator.probing.channels import THETA
from orchestrator.probing.estimation.expected import model_at
from orchestrator.probing.identifiability.laterals import crowded_laterals
from orchestrator.probing.placement import Placement
from orchestrator.probing.situation import Situation

TOLERANCE = 1e-14
"""A singular value counts when it is above this share of the largest, and above its round-off."""
ABOVE_ANY_ROUND_OFF = 1e-6
OVER_ROUND_OFF = 5.0
LAST_DIGIT_PU = 1e-15
NUDGE = 1e-14  # too little to change a singular value, but enough to round differently
TYPICAL_DROP_PU = 0.01
HIDDEN_SHARE = 1e-4  # of a load's variation that no reading shows
SUM_SHARE = 0.05
MANY_UNKNOWNS = 1000  # beyond this, singular values take minutes


def rank_at(situation: Situation, outputs_kva: ComplexArray) -> Rank:
    """`outputs_kva` is by slot and inverter of the campaign."""
    ports = _unknown_ports(situation.placement)
    unknowns = 2 * len(ports)
    buses = [situation.placement.connections.ports[port].bus for port in ports]
    if unknowns > MANY_UNKNOWNS and (bound := _by_counting(situation, buses, len(outputs_kva))):
        return bound
    jacobian = _jacobian(situation, outputs_kva, ports, nudge=0.0)
    strengths, directions = np.zeros(0), np.zeros((0, unknowns))
    if jacobian.size:
        tall = len(jacobian) > unknowns
        square = np.linalg.qr(jacobian, mode="r") if tall else jacobian
        _, strengths, directions = np.linalg.svd(square, full_matrices=False)
    largest = max(strengths.max(initial=0.0), 1.0)
    counts = strengths > TOLERANCE * largest
    faint = counts & (strengths < ABOVE_ANY_ROUND_OFF * largest)
    if faint.any():
        # Stiff switches lose many digits, so the round-off is measured, direction by direction.
        change = _jacobian(situation, outputs_kva, ports, NUDGE) - jacobian
        round_off = np.linalg.norm(change @ directions[faint].T, axis=0)
        counts[faint] = strengths[faint] > OVER_ROUND_OFF * round_off
    rank = int(counts.sum())
    return Rank(
        rank=rank,
        unknowns=unknowns,
        weakest=strengths.min(initial=largest) / largest if len(strengths) == unknowns else 0.0,
        hidden=_hidden(directions[counts], buses) if rank < unknowns else (),
    )


def _by_counting(situation: Situation, load_buses: list[str], slots: int) -> Rank | None:
    """A bound on the rank, where the topology alone shows that it cannot be full."""
    placement, unknowns = situation.placement, 2 * len(load_buses)
    anchors = {point.bus for point in placement.points} | placement.feeder.source_buses
    if not (laterals := crowded_laterals(situation.graph, anchors, load_buses, slots)):
        return None
    most = unknowns - sum(lateral.open_unknowns for lateral in laterals)
    return Rank(
        rank=min(most, slots * placement.channels.count),
        unknowns=unknowns,
        weakest=0.0,
        hidden=tuple(HiddenGroup(buses=x.buses, sum_is_seen=False) for x in laterals),
        exact=False,
    )


def _unknown_ports(placement: Placement) -> IndexArray:
    """The loads, and any absent inverter that has no load to be counted into."""
    loaded = {load.bus for load in placement.loads}
    unheard = [
        len(placement.loads) + order
        for order, point in enumerate(placement.inputs)
        if placement.point_devices[point].id in placement.silent
        and placement.points[point].bus not in loaded
    ]
    return np.array([*range(len(placement.loads)), *unheard], dtype=np.intp)


def _jacobian(
    situation: Situation, outputs_kva: ComplexArray, ports: IndexArray, nudge: float
) -> RealArray:
    """Columns are each port's p, then each port's q. Voltage rows are scaled to the power rows."""
    placement = situation.placement
    model = model_at(situation, outputs_kva)
    flow = _at_constant_power(model.flow(model.prior.centre), nudge)
    parameters = Parameters(placement.connections)
    columns = np.concatenate([parameters.p[ports], parameters.q[ports]])
    read = model.present[0]
    blocks = []
    for slot in range(len(outputs_kva)):
        channels = placement.channels.gradients(flow.network, flow.state[:, slot])[read]
        gradients = Sensitivity(parameters, flow, slot).gradients(channels)
        blocks.append(gradients[columns].T)
    jacobian = np.array(blocks)
    voltages = placement.channels.quantity[read] <= THETA
    floor = TYPICAL_DROP_PU / max(placement.load_kva.sum(), 1.0)
    jacobian[:, voltages] /= np.abs(jacobian[:, voltages]).max(initial=floor)
    return jacobian.reshape(len(blocks) * len(voltages), len(columns))


def _at_constant_power(flow: Flow, nudge: float) -> Flow:
    """Each load held at its mean draw, and solved to the last digit: a residual mimics rank."""
    drawn = flow.port_power_kva
    if flow.injections.exponents is not None:
        varies = np.any(flow.injections.exponents, axis=0)
        drawn[varies] = drawn[varies].mean(axis=1, keepdims=True)
    held = Injections(drawn * (1 + nudge), source_scale=1 + nudge)
    return solve(
        flow.network, flow.connections, held, start=flow.port_voltages, tolerance_pu=LAST_DIGIT_PU
    )


def _hidden(seen: RealArray, buses: list[str]) -> tuple[HiddenGroup, ...]:
    """Groups the buses that the null space ties together."""
    unseen = -seen.T @ seen
    unseen[np.diag_indices_from(unseen)] += 1
    shares = unseen.diagonal()
    hidden = np.flatnonzero(shares > min(HIDDEN_SHARE, shares.max() / 2))
    bus_of = np.tile(np.unique(buses, return_inverse=True)[1], 2)[hidden]
    tied = unseen[np.ix_(hidden, hidden)] ** 2 > HIDDEN_SHARE * np.outer(*[shares[hidden]] * 2)
    count, group_of = connected_components(tied | (bus_of[:, None] == bus_of), directed=False)
    groups = []
    for group in range(count):
        members = hidden[group_of == group]
        p_and_q = members[members < len(buses)], members[members >= len(buses)]
        lost = sum(float(unseen[np.ix_(part, part)].sum()) for part in p_and_q) / len(members)
        names = tuple(dict.fromkeys(buses[member % len(buses)] for member in members))
        groups.append(HiddenGroup(buses=names, sum_is_seen=len(names) > 1 and lost < SUM_SHARE))
    return tuple(groups)
