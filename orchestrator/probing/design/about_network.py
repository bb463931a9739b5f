"""What a probe tells about the impedances that a learned model is still unsure of.

Real loads move too much for a probe to show them directly. It measures the feeder's response, and
what is then known of the network sharpens the loads in every later cycle.
"""

import numpy as np

from orchestrator.grid.feeder import ComplexArray, RealArray
from orchestrator.probing.channels import THETA
from orchestrator.probing.design.information import (
    Information,
    most_worthwhile,
    patterns_of,
)
from orchestrator.probing.estimation.expected import Expectation, expect
from orchestrator.probing.estimation.fit import posterior_of
from orchestrator.probing.estimation.noise import contrast_basis
from orchestrator.probing.situation import Situation

DIRECTIONS = 80
MOST_ENTRIES = 3e6  # of the derivatives; beyond it, inverters move in groups
RESPONSE_SAMPLES = 32


def about_network(
    situation: Situation, slots: int, sizes: ComplexArray, random: np.random.Generator
) -> Information | None:
    """The targets are the unmetered loads and the voltages' responses. None if all is known."""
    pair = expect(situation, np.tile(situation.nominal_kva, (2, 1)), max(slots // 2, 1))
    model, factor = pair.model, pair.model.prior.factor
    entries = model.placement.channels.count * len(model.x.impedances)
    if not entries:
        return None
    patterns = patterns_of(sizes, MOST_ENTRIES / entries, random)
    by_impedance = _derivatives(situation, pair, patterns.view(np.complex128))
    stacked = by_impedance.reshape(-1, len(model.x.impedances))
    to_impedances = factor[model.x.impedances]
    to_loads = factor[np.concatenate([model.x.load_p, model.x.load_q])]

    posterior = posterior_of(model, pair.linear.jacobian)
    responses = stacked @ (to_impedances @ posterior.spread[:, :RESPONSE_SAMPLES])
    response_error = (
        np.linalg.norm(responses) * (posterior.spread.shape[1] / RESPONSE_SAMPLES) ** 0.5
    )
    if not response_error:
        return None
    mixes = random.normal(size=(len(stacked), DIRECTIONS))
    seen = to_impedances.T @ (stacked.T @ mixes)
    directions = posterior.covariance_times(seen)
    variances, turns = np.linalg.eigh(seen.T @ directions)
    unsure = variances > 1e-10 * variances[-1]
    directions = directions @ (turns[:, unsure] / np.sqrt(variances[unsure]))

    derivatives = stacked @ (to_impedances @ directions)
    on_responses = np.asarray(np.linalg.qr(derivatives, mode="r"))
    targets = [on_responses / max(response_error, np.linalg.norm(on_responses))]
    if load_error := np.linalg.norm(to_loads @ posterior.spread):
        targets.append(to_loads @ directions / load_error)
    return most_worthwhile(
        patterns,
        derivatives.reshape(*by_impedance.shape[:2], -1),
        _contrasts(slots),
        targets,
        DIRECTIONS,
    )


def _derivatives(situation: Situation, pair: Expectation, steps_kva: ComplexArray) -> RealArray:
    """The Jacobian of a pair of slots' whitened contrast, by step, mode of noise and impedance."""
    placement, linear = pair.model.placement, pair.linear
    parameters, layout, loads = placement.parameters, placement.layout, len(placement.loads)
    added_kva = (steps_kva @ situation.shares)[:, placement.inputs].T
    changes = np.zeros((parameters.count, len(steps_kva)))
    changes[parameters.p[loads:]], changes[parameters.q[loads:]] = added_kva.real, added_kva.imag
    currents = pair.flow.network.impedance_currents(linear.sensitivity.response(changes))

    # A flow meter helps by showing the loads' jumps; the impedances hardly change what it reads.
    adjoints = linear.adjoints.times(np.diag(1.0 * (placement.channels.quantity <= THETA)))
    in_modes = linear.noise.in_modes(adjoints).dense() * np.sqrt(linear.noise.precisions[0])
    by_node = np.vstack([in_modes[0::2] - 1j * in_modes[1::2], np.zeros(in_modes.shape[1])])
    terminals = np.hstack([layout.from_nodes, layout.to_nodes]), layout.leakage.nodes
    blocks = [
        (part.mT @ by_node[nodes]).real
        for nodes, parts in zip(terminals, currents, strict=True)
        for part in parts
    ]
    return np.ascontiguousarray(np.concatenate(blocks).transpose(1, 2, 0))


def _contrasts(slots: int) -> RealArray:
    """Each weighted against a pair's, as if jumps and noise were equal: slow ones count less."""
    basis, walk_variances = contrast_basis(slots)
    [of_pair] = contrast_basis(2)[1]
    return np.asarray(basis * np.sqrt((1 + of_pair) / (1 + walk_variances))[:, None])
