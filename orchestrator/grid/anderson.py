"""Anderson's acceleration of a fixed-point iteration that has turned slow."""

from collections import deque

import numpy as np

from orchestrator.grid.feeder import ComplexArray

DEPTH = 5
RIDGE = 1e-10


class Anderson:
    """Each column is an iteration of its own, `x = g(x)`.

    The mixing weights are real, since a load's current goes with the conjugate of its voltage.
    """

    def __init__(self) -> None:
        self._history: deque[tuple[ComplexArray, ComplexArray]] = deque(maxlen=DEPTH + 1)

    def next_guess(self, guess: ComplexArray, image: ComplexArray) -> ComplexArray:
        """The mix of recent images `g(x)` whose residuals `g(x) - x` mix to the least."""
        self._history.append((image.T.copy(), (image - guess).T.copy()))
        if len(self._history) < 2:
            return image
        images, residuals = (
            np.stack(each, axis=1).view(np.float64) for each in zip(*self._history, strict=True)
        )
        steps = residuals[:, -1:] - residuals[:, :-1]
        square = steps @ steps.mT
        scale = square.trace(axis1=1, axis2=2)[:, None, None]
        square += (RIDGE * scale + np.finfo(float).tiny) * np.eye(steps.shape[1])
        weights = np.linalg.solve(square, steps @ residuals[:, -1, :, None]).mT
        mixed = images[:, -1] - (weights @ (images[:, -1:] - images[:, :-1]))[:, 0]
        return np.asarray(mixed.view(np.complex128).T)
