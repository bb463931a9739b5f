"""The Jacobian's rows for the slots' contrasts, which tell the network.

To first order all slots share one set of adjoints, and the contrasts see only the impedances on the
way between sensors, the exponents, the gains and the gaps.
"""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from orchestrator.grid.assembly import with_values
from orchestrator.grid.feeder import ComplexArray, IndexArray, RealArray
from orchestrator.grid.powerflow import Flow
from orchestrator.probing.estimation.factored import Factored
from orchestrator.probing.estimation.gradients import Gradients, at_nodes
from orchestrator.probing.estimation.model import Model
from orchestrator.probing.estimation.noise import Noise
from orchestrator.probing.estimation.triangles import gram

FAINTEST_SQUARE = 1e-3  # of a column of the contrasts, against its prior's 1
MOST_COLUMNS = 1200
LARGEST_CONDENSED_SQUARE = 1e9
ELEMENTS_AT_ONCE = 32


class Contrasts:
    """Their rows of H, condensed to no more than it has columns, and data condensed to match."""

    def __init__(self, rows: RealArray, unknowns: IndexArray) -> None:
        self.unknowns, self.rows = unknowns, rows
        self._basis: RealArray | None = None
        """If condensed: the columns that span the others, each as a row."""
        if not rows.size:
            self.rows, self._basis, self._triangle = rows[:0], rows[:, :0].T, np.eye(0)
            return
        square = gram(rows) if len(rows) > len(unknowns) else None
        if square is not None and square.diagonal().max() < LARGEST_CONDENSED_SQUARE:
            # Rounding must not choose between equal pivots: the posterior's samples follow them.
            tilt = np.linspace(1, 1 + 1e-3, len(square))
            square *= np.outer(tilt, tilt)
            factor, order, rank, _ = lapack.dpstrf(square, tol=FAINTEST_SQUARE, overwrite_a=True)
            self.rows = np.triu(factor[:rank])[:, np.argsort(order)] / tilt
            pivots = order[:rank] - 1
            self._basis, self._triangle = rows.T[pivots], self.rows[:, pivots]

    def condensed(self, data: RealArray) -> RealArray:
        return data if self._basis is None else self._solved(self._basis @ data, trans="T")

    def condensed_products(self, weights: RealArray, patterns: RealArray) -> RealArray:
        """`condensed` for each `weights[i, k] * patterns[k, j, mode]`, where k is the contrast.

        It costs about as much for all i as for one.
        """
        count = len(weights) * patterns.shape[1]
        if self._basis is None:
            return np.asarray(np.einsum("ik,kjm->kmij", weights, patterns).reshape(-1, count))
        columns = self._basis.reshape(len(self._basis), len(patterns), patterns.shape[2])
        along = np.tensordot(weights, columns.swapaxes(0, 1) @ patterns.mT, 1).swapaxes(0, 1)
        return self._solved(along.reshape(len(along), count), trans="T")

    def expanded(self, condensed: RealArray) -> RealArray:
        """The data that lies along the rows, and condenses to this."""
        if self._basis is None:
            return condensed
        return self._solved(condensed, trans="N") @ self._basis

    def _solved(self, data: RealArray, trans: str) -> RealArray:
        return (
            solve_triangular(self._triangle, data, trans, check_finite=False) if data.size else data
        )


def first_order_contrasts(
    model: Model, flow: Flow, noise: Noise, gradients: Gradients, gains: RealArray
) -> Contrasts:
    """With the columns of the unknowns that they see best."""
    if len(gains) == 1:
        return Contrasts(np.zeros((0, 0)), np.zeros(0, dtype=np.intp))
    # No unknown moves both an impedance and anything else.
    unknowns, columns = zip(
        _by_gain(model, noise, gradients.by_effect, gains),
        _by_impedance(model, flow, noise, gradients.adjoints),
        strict=True,
    )
    squares = np.concatenate([np.einsum("ij,ij->i", each, each) for each in columns])
    strong = np.zeros(len(squares), dtype=bool)
    strong[np.argsort(-squares)[:MOST_COLUMNS]] = True
    parts = np.split(strong, [len(columns[0])])
    rows = np.concatenate([each[part] for each, part in zip(columns, parts, strict=True)]).T
    return Contrasts(rows, np.concatenate(unknowns)[strong])


def _by_gain(
    model: Model, noise: Noise, by_effect: Factored, gains: RealArray
) -> tuple[IndexArray, RealArray]:
    """The unknowns whose effect changes from slot to slot, and their whitened columns."""
    at, factor = model.x, model.prior.factor
    varying = np.concatenate(
        [
            at.gaps,
            at.exponent_p,
            at.exponent_q,
            at.channel_errors,
            at.response_errors,
            at.input_gain_p,
            at.input_gain_q,
        ]
    )
    modes = noise.in_modes(by_effect.rows(at.effects[varying])).dense()
    steps = noise.basis @ gains[:, varying]
    norms = np.sqrt((steps**2 * (noise.precisions @ (modes**2).T)).sum(axis=0))
    # Many faint entries of x may share one unknown, such as the loads' common exponent.
    moving = factor[varying].T.tocsr()
    unknowns = np.flatnonzero((abs(moving) @ norms) ** 2 > FAINTEST_SQUARE)
    moving = moving[unknowns]
    columns = np.empty((len(unknowns), *noise.precisions.shape))
    for contrast, (step, precisions) in enumerate(zip(steps, noise.precisions, strict=True)):
        weighted = with_values(moving, moving.data * step[moving.indices])
        columns[:, contrast] = weighted @ modes * np.sqrt(precisions)
    return unknowns, columns.reshape(-1, noise.precisions.size)


def _by_impedance(
    model: Model, flow: Flow, noise: Noise, adjoints: Factored
) -> tuple[IndexArray, RealArray]:
    """The unknowns of the impedances that the contrasts see, and their whitened columns."""
    at, placement, layout = model.x, model.placement, model.placement.layout
    channels, skeleton, weights = placement.channels, placement.skeleton, np.sqrt(noise.precisions)
    adjoints = noise.in_modes(adjoints)
    in_lines, in_units = flow.network.impedance_currents(
        flow.state @ noise.basis.T, skeleton.lines, skeleton.transformers
    )
    direct: dict[int, list[tuple[int, RealArray]]] = {}
    for channel, line, terminal, weight in channels.flow_terms(flow.state.mean(axis=1)):
        by_current = np.outer([weight.real, weight.imag], noise.to_modes[:, channel])
        direct.setdefault(int(np.searchsorted(skeleton.lines, line)), []).append(
            (terminal, by_current)
        )

    entries, columns = [np.zeros(0, dtype=np.intp)], [np.zeros((0, *weights.shape))]
    for elements, kinds, terminals, currents, own in (
        (skeleton.lines, [at.line_r, at.line_x], layout.line_terminals, in_lines, direct),
        (
            skeleton.transformers,
            [at.transformer_r, at.transformer_x],
            layout.leakage.nodes,
            in_units,
            {},
        ),
    ):
        places = np.array(kinds)[:, elements]
        nodes, node_of = np.unique(terminals[elements], return_inverse=True)
        by_node = at_nodes(adjoints, nodes)
        for start in range(0, len(elements), ELEMENTS_AT_ONCE):
            some = slice(start, start + ELEMENTS_AT_ONCE)
            gathered = by_node[node_of.reshape(-1, terminals.shape[1])[some]]
            for line in own.keys() & range(start, some.stop):
                for terminal, by_current in own[line]:
                    gathered[line - start, terminal] -= by_current
            block = _products(currents[:, some], gathered)
            block *= weights
            squares = np.einsum("pekm,pekm->pe", block, block)
            seen = squares * model.prior.sigmas[places[:, some]] ** 2 > FAINTEST_SQUARE
            entries.append(places[:, some][seen])
            columns.append(block[seen])
    factor = model.prior.factor[np.concatenate(entries)]
    unknowns = np.unique(factor.indices).astype(np.intp)
    return unknowns, factor[:, unknowns].T @ np.concatenate(columns).reshape(-1, weights.size)


def _products(currents: ComplexArray, adjoints: RealArray) -> RealArray:
    """`Re(adjoint.conj() * current)`, summed over each element's terminals."""
    interleaved = np.ascontiguousarray(currents.mT).view(np.float64)
    products: RealArray = interleaved @ adjoints.reshape(len(adjoints), -1, adjoints.shape[-1])
    return products
