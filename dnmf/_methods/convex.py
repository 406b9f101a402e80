"""The convex restriction of symmetric NMF: minimize KL(A, exp X) over semidefinite X.

The exponential is taken entry by entry. The method is projected gradient descent with a line
search, and runs on the driver. X takes the place of Hᵀ in the `Estimate`.
"""

from typing import NamedTuple

import numpy as np

from dnmf import _blocks
from dnmf._engine.factor import Whole
from dnmf._engine.memory import Needs
from dnmf._engine.panels import Panel, stacked
from dnmf._lazy import on_use
from dnmf._losses.estimate import Estimate
from dnmf._methods.method import Method, Start, Step
from dnmf._methods.survey import Take
from dnmf._settings import Settings
from dnmf._types import Array

special = on_use("scipy.special")

MAX_SIZE = 1000  # the most rows that A may have, since each step takes an eigendecomposition


def _semidefinite(X: Array) -> Array:
    """Return the positive semidefinite matrix that is nearest to X."""
    values, vectors = np.linalg.eigh(X)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def dense(panels: list[Panel]) -> Array:
    """Return the panels stacked into one dense float64 array."""
    return _blocks.dense(stacked(panels).block()).astype(np.float64)


class State(NamedTuple):
    X: Array
    length: float = 1.0  # the step length that the next line search tries first


class ConvexRestriction(Method[State]):
    """There is no W here. The pass only brings A to the driver, where `H_step` updates X."""

    @staticmethod
    def needs(settings: Settings) -> Needs:
        return Needs(settings.r, settings.r, whole_for="method='convex'")

    def begin(self, start: Start) -> State:
        return State(start.Ht[:].astype(np.float64))

    def W_step(self, state: State) -> Take:
        return Take()

    def H_step(self, state: State, sums: list[Panel]) -> tuple[State, Step]:
        X, length, A = state.X, state.length, dense(sums)
        gradient, here = np.exp(X) - A, special.kl_div(A, np.exp(X)).sum()
        for _ in range(60):  # backtracking; so many halvings take any step below round-off
            move = _semidefinite(X - length * gradient) - X
            with np.errstate(over="ignore", invalid="ignore"):
                fitted = np.exp(X + move)
                divergence = special.kl_div(A, fitted).sum()
            if divergence <= here + np.vdot(gradient, move) + np.vdot(move, move) / length / 2:
                break
            length /= 2
        # At the cone's edge the gradient need not vanish, but the projected step does.
        settled = bool(np.linalg.norm(move) / length <= self.settings.tol * np.linalg.norm(A))
        X, error = X + move, float(np.square(A - fitted).sum())
        step = Step(Estimate(Whole(X)), error, float(divergence), settled=settled)
        # The next search tries a slightly longer step, so that the length can grow again.
        return State(X, 1.25 * length), step
