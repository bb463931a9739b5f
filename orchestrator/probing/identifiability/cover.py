"""The fewest further devices that earn the certificate, by a mixed-integer program.

It is the flow of `matching` on the graph before elimination, with a binary for each bus that has no
device. A new device removes its bus's needs and offers capacity. On a passive bus it also blocks
the paths that ran through it.
"""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from orchestrator.grid.feeder import PHASES, IndexArray
from orchestrator.probing.identifiability.graph import NodeGraph
from orchestrator.probing.identifiability.matching import Quota, quota, unmatched


def fewest_devices(
    graph: NodeGraph, slots: int, *, reads_angle: bool, time_limit_s: float
) -> tuple[tuple[str, ...], int]:
    """Where to add devices, which read the angle or not, so that a theorem holds for `slots`.

    Also gives the proved least count, which is lower only when the time ran out.
    """
    fallback = _meter_the_unmatched(graph, slots, reads_angle)
    if not fallback:
        return (), 0
    free = [
        node.bus if node.phase in PHASES and not metered else None
        for node, metered in zip(graph.nodes, graph.metered, strict=True)
    ]
    columns = {bus: index for index, bus in enumerate(dict.fromkeys(filter(None, free)))}
    column_of = np.array([-1 if bus is None else columns[bus] for bus in free])
    angles = np.where(graph.metered, graph.reads_angle, reads_angle)
    shares = quota(slots, all_read_angle=bool(angles.all()))
    constraints = _constraints(replace(graph, reads_angle=angles), shares, column_of)

    is_device = np.arange(constraints[0].A.shape[1]) < len(columns)
    solution = milp(
        is_device.astype(float),
        constraints=constraints,
        integrality=is_device,
        bounds=Bounds(0, np.where(is_device, 1, np.inf)),
        options={"time_limit": time_limit_s, "mip_rel_gap": 0},
    )
    best = fallback
    if solution.x is not None:
        chosen = [bus for bus, index in columns.items() if solution.x[index] > 0.5]
        # The solver's tolerance could let flow leak through a blocked bus, so prove it again.
        chosen += _meter_the_unmatched(with_devices(graph, chosen, reads_angle), slots, reads_angle)
        best = min(chosen, fallback, key=len)
    bound = max(solution.get("mip_dual_bound") or 1, 1)
    return tuple(best), math.ceil(bound - 1e-6)


def with_devices(graph: NodeGraph, buses: Collection[str], reads_angle: bool) -> NodeGraph:
    wanted = set(buses)
    added = np.array([node.bus in wanted and node.phase in PHASES for node in graph.nodes])
    return replace(
        graph,
        metered=graph.metered | added,
        unmetered=graph.unmetered & ~added,
        passive=graph.passive & ~added,
        reads_angle=np.where(added, reads_angle, graph.reads_angle),
    )


def _meter_the_unmatched(graph: NodeGraph, slots: int, reads_angle: bool) -> list[str]:
    """A cover that is always found. Each round meters a few buses, and rematches the rest."""
    added: list[str] = []
    while (left_out := unmatched(graph, slots)).size:
        buses = list(dict.fromkeys(graph.nodes[node].bus for node in left_out))[::8]
        graph = with_devices(graph, buses, reads_angle)
        added += buses
    return added


def _constraints(graph: NodeGraph, shares: Quota, column_of: IndexArray) -> list[LinearConstraint]:
    """Over a binary for each free bus, then a flow for each arc."""
    count, free = len(graph.nodes), np.flatnonzero(column_of >= 0)
    device = sparse.csr_array(
        (np.ones(len(free)), (free, column_of[free])), shape=(count, column_of.max() + 1)
    )
    start, end = graph.edges.nonzero()
    start, end = start[~graph.metered[start]], end[~graph.metered[start]]
    arcs = np.arange(len(start))
    leaving, entering = (
        sparse.csr_array((np.ones(len(arcs)), (nodes, arcs)), shape=(count, len(arcs)))
        for nodes in (start, end)
    )

    def rows(per_device: IndexArray, flows: sparse.csr_array) -> sparse.csr_array:
        return sparse.hstack([sparse.diags_array(per_device.astype(float)) @ device, flows], "csr")

    need = shares.need * graph.unmetered
    offer = shares.offers(graph.reads_angle)
    may_send = need + need.sum() * graph.passive
    passed_on = sparse.diags_array(graph.passive.astype(float)) @ leaving
    # Implied by the rest, but it tightens the relaxation: no arc between loads without a device.
    direct = arcs[graph.unmetered[start] & graph.unmetered[end]]
    one_arc = sparse.eye_array(len(arcs), format="csr")[direct]
    return [
        LinearConstraint(rows(need, leaving), lb=need),
        LinearConstraint(rows(may_send, leaving), ub=may_send),
        LinearConstraint(rows(-offer, entering - passed_on), ub=offer * graph.metered),
        LinearConstraint(sparse.hstack([-shares.need * device[end[direct]], one_arc]), ub=0),
    ]
