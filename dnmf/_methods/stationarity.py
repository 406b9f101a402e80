"""From gradients and Gram matrices to a `Diagnosis`."""

from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel
from dnmf._losses.base import OnArray
from dnmf._losses.shrinkage import Shrinkage
from dnmf._methods.evidence import pull_on_H
from dnmf._methods.problem import Problem
from dnmf._records import Diagnosis
from dnmf._solvers.base import Penalty, gram_of, project_gradient, unit_diagonal
from dnmf._types import Array

_DUPLICATE = 0.999
_DEAD = 1e-7  # of the largest component's norm: lost in float32's round-off


class Gradients(NamedTuple):
    """What a pass sums for a diagnosis."""

    violations: Array  # of W
    for_H: Any
    gram: Array  # WᵀW


def _violations(X: Array, gradient: Array, penalty: Penalty) -> Array:
    """The squared norms of the projected gradient and of X ∘ gradient. They add over rows."""
    gradient = (gradient + penalty.gradient(X)).astype(np.float64, copy=False)
    return np.array([np.square(project_gradient(X, gradient)).sum(), np.square(X * gradient).sum()])


def gradients(projection: OnArray, A: Panel, W: Array) -> Gradients:
    gradient, for_H = projection.gradients(A, W)
    return Gradients(_violations(W, gradient, projection.penalty), for_H, gram_of(W))


def diagnose(
    problem: Problem, Ht: Array, sums: Gradients | None, shrinkage: Shrinkage | None = None
) -> Diagnosis | None:
    """Of the H that the pass saw. Fixed rows of H need not be stationary."""
    if sums is None:
        return None
    (on_W, on_H), k, gram_W, gram_H = (
        problem.penalties,
        problem.settings.fixed,
        sums.gram,
        gram_of(Ht),
    )
    gradient = problem.loss.projection(Ht, on_W).gradient_H(sums.for_H)
    if shrinkage:
        gradient = gradient + pull_on_H(problem, shrinkage).gradient(Ht)
    squares = sums.violations + _violations(Ht[:, k:], gradient[:, k:], on_H)
    sizes = np.sqrt(gram_W.diagonal()) * np.sqrt(gram_H.diagonal())
    alive = sizes > _DEAD * sizes.max()
    cosines = np.maximum(unit_diagonal(gram_W)[0], unit_diagonal(gram_H)[0])
    pairs = np.argwhere(np.triu((cosines > _DUPLICATE) & alive & alive[:, None], 1))
    conditions = [float(np.linalg.cond(gram)) for gram in (gram_W, gram_H)]
    return Diagnosis(
        projected_gradient=float(np.sqrt(squares[0])),
        complementarity=float(np.sqrt(squares[1])),
        condition_W=conditions[problem.transposed],
        condition_H=conditions[not problem.transposed],
        dead=tuple(np.flatnonzero(~alive).tolist()),
        duplicates=tuple((i, j) for i, j in pairs.tolist()),
    )
