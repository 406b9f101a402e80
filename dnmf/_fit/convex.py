"""The convex restriction of symmetric NMF: the least KL(A, exp X) over semidefinite X.

Projected gradient with a line search, on the driver. `Ht` holds X here, not a factor.
"""

from functools import cached_property

import numpy as np
from scipy.special import kl_div

from dnmf._fit.method import Method, Outcome, Problem, Start
from dnmf._fit.survey import take_rows
from dnmf._types import Array

MAX_SIZE = 1000  # each step is an eigendecomposition
_HALVINGS = 60


def _semidefinite(X: Array) -> Array:
    values, vectors = np.linalg.eigh(X)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def dense_copy(problem: Problem) -> Array:
    A = take_rows(problem.engine, np.arange(problem.engine.shape[0]))
    return (A if isinstance(A, np.ndarray) else A.toarray()).astype(np.float64)


class ConvexRestriction(Method):
    def __init__(self, problem: Problem, start: Start) -> None:
        super().__init__(problem, start)
        self.settled = False
        self._length = 1.0

    @cached_property
    def _A(self) -> Array:
        return dense_copy(self.problem)

    def step(self) -> Outcome:
        A, X = self._A, self.Ht.astype(np.float64)
        gradient, here = np.exp(X) - A, kl_div(A, np.exp(X)).sum()
        for _ in range(_HALVINGS):
            move = _semidefinite(X - self._length * gradient) - X
            with np.errstate(over="ignore", invalid="ignore"):
                fitted = np.exp(X + move)
                divergence = kl_div(A, fitted).sum()
            if (
                divergence
                <= here + np.vdot(gradient, move) + np.vdot(move, move) / self._length / 2
            ):
                break
            self._length /= 2
        # At the cone's edge the gradient need not vanish, but the projected step does.
        pace = np.linalg.norm(move) / self._length
        self.settled = bool(pace <= self.settings.tol * np.linalg.norm(A))
        self._length *= 1.25
        self.Ht = X + move
        return self._outcome(float(np.square(A - fitted).sum()), float(divergence), None)
