"""The gradient of each channel by every effect, from one adjoint solve for each channel."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from orchestrator.grid.feeder import GROUND, IndexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.grid.sensitivity import Sensitivity
from orchestrator.probing.estimation.factored import Factored
from orchestrator.probing.placement import Placement

LARGEST_UNREDUCED = 3e5  # entries of the adjoints; for fewer, a reduction costs more than it saves


@dataclass(frozen=True)
class Gradients:
    """Each has a column for each channel."""

    sensitivity: Sensitivity
    adjoints: Factored  # by the real and the imaginary current into each node
    by_effect: Factored


def is_reduced(placement: Placement) -> bool:
    return 2 * placement.layout.size * placement.channels.count > LARGEST_UNREDUCED


def gradients_at(placement: Placement, flow: Flow, slot: int = 0) -> Gradients:
    parameters, channels, state = placement.parameters, placement.channels, flow.state[:, slot]
    sensitivity, identity = Sensitivity(parameters, flow, slot), np.eye(channels.count)
    # Besides a channel's own effect, the identity, a line's impedance acts on its flow directly.
    rows: list[int] = []
    columns: list[int] = []
    values: list[float] = []
    for channel, line, terminal, weight in channels.flow_terms(state):
        rows += [parameters.line_r[line], parameters.line_x[line]]
        columns += [channel] * 2
        values += [*-(weight.conjugate() * sensitivity.line_currents[:, line, terminal]).real]

    if not is_reduced(placement):
        adjoints = sensitivity.adjoints(channels.gradients(flow.network, state))
        by_effect = np.concatenate([sensitivity.currents @ adjoints, identity])
        by_effect[rows, columns] += values
        return Gradients(sensitivity, Factored(adjoints, identity), Factored(by_effect, identity))

    outputs = channels.gradients(flow.network, state, placement.skeleton.nodes)
    extension, reduced = sensitivity.reduced_adjoints(placement.skeleton, outputs)
    own = sparse.csr_array((values, (rows, columns)), (parameters.count, channels.count))
    direct = sparse.vstack([own, sparse.eye_array(channels.count)], format="csr")
    by_skeleton = sensitivity.currents @ extension
    by_skeleton.resize((direct.shape[0], len(reduced)))
    left = sparse.hstack([by_skeleton, direct], format="csr")
    return Gradients(
        sensitivity, Factored(extension, reduced), Factored(left, np.vstack([reduced, identity]))
    )


def at_nodes(adjoints: Factored, nodes: IndexArray) -> RealArray:
    """By node, real or imaginary current, and column. Ground has zeros."""
    by_node = adjoints[(2 * nodes[:, None] + np.arange(2)).ravel()].reshape(
        -1, 2, adjoints.shape[1]
    )
    by_node[nodes == GROUND] = 0
    return by_node
