"""Projected gradient steps on one factor."""

from typing import Any

import numpy as np

from dnmf._solvers.base import Sweeps, project_gradient
from dnmf._types import Array


def step_length(gram: Array) -> float:
    """1 / ‖gram‖₂, the longest step that descends from every point."""
    largest = float(np.linalg.eigvalsh(gram)[-1])
    return 1 / largest if largest > 0 else 0.0


class FixedStep:
    def __init__(self, gram: Array, dtype: np.dtype[Any], sweeps: Sweeps) -> None:
        self.gram, self.length, self.count = gram.astype(dtype), step_length(gram), sweeps.count

    def __call__(self, X: Array, cross: Array) -> None:
        for _ in range(self.count):
            np.maximum(X - self.length * (X @ self.gram - cross), 0, out=X)


class LineSearch:
    """After Lin, "Projected gradient methods for nonnegative matrix factorization".

    Each row has a step length of its own, which grows after a success and shrinks after a failure.
    """

    def __init__(self, gram: Array) -> None:
        self.gram, self.length = gram, step_length(gram)

    def __call__(self, X: Array, cross: Array) -> None:
        rows: Array = np.arange(len(X))
        x = X.astype(np.float64)
        gradient = x @ self.gram - cross
        length = np.full((len(X), 1), self.length)
        # A step is accepted if it gains the share `armijo` of what the gradient predicts, as in
        # Lin's paper. A row is solved once its projected gradient has shrunk by `reduction`.
        armijo, reduction, max_steps = 0.01, 0.1, 200
        goal = reduction**2 * _dots(project_gradient(x, gradient))
        for _ in range(max_steps):
            move = np.maximum(x - length * gradient, 0) - x
            change = move @ self.gram
            descends = (1 - armijo) * _dots(gradient, move) + 0.5 * _dots(change, move) < 0
            x += descends * move
            gradient += descends * change
            length = np.maximum(length * np.where(descends, 2, 0.25), self.length)
            X[rows] = x
            going = (_dots(project_gradient(x, gradient)) > goal).ravel()
            if not going.any():
                break
            rows, x, gradient = rows[going], x[going], gradient[going]
            length, goal = length[going], goal[going]


def _dots(X: Array, Y: Array | None = None) -> Array:
    return np.einsum("ij,ij->i", X, X if Y is None else Y)[:, None]
