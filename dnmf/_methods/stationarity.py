"""Measure how far the factors are from stationary, and find dead or duplicate components."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel
from dnmf._kernels.elementwise import column_sums
from dnmf._losses.base import Loss, Projection
from dnmf._losses.estimate import Estimate
from dnmf._methods.evidence import pull_on_H
from dnmf._methods.problem import Problem
from dnmf._records import Diagnosis
from dnmf._solvers.base import Penalty, gram_of, project_gradient, unit_diagonal
from dnmf._types import Array


class Gradients(NamedTuple):
    """What a pass sums for a diagnosis."""

    violations: Array  # of W, as `_violations` gives them
    for_H: Any  # the sum that `Loss.gradient_H` takes as its `total`
    gram: Array  # WᵀW
    column_sums: Array  # of W


def _violations(X: Array, gradient: Array, penalty: Penalty) -> Array:
    """Return the squared norms of the projected gradient and of X ∘ gradient.

    Both are zero at a stationary point, and both add up over the rows of a factor.
    """
    gradient = (gradient + penalty.gradient(X)).astype(np.float64, copy=False)
    return np.array([np.square(project_gradient(X, gradient)).sum(), np.square(X * gradient).sum()])


def gradients(projection: Projection, A: Panel, W: Array) -> Gradients:
    """Return a panel's terms of the sums that `diagnose` needs."""
    gradient, for_H = projection.gradients(A, W)
    violations = _violations(W, gradient, projection.penalty)
    return Gradients(violations, for_H, gram_of(W), column_sums(W))


def _of_H(rule: tuple[Loss, Penalty, int, Any, Any], rows: slice, X: Array, *inputs: Any) -> Array:
    """Return the violations of some rows of Hᵀ. Fixed components need not be stationary.

    `rule` has the loss, H's penalty, the number of fixed components, WᵀW with W's column sums, and
    the function from `pull_on_H`. `inputs` are `Gradients.for_H` and that function's inputs.
    """
    (loss, penalty, k, of_W, pull), (total, *own) = rule, inputs
    gradient = loss.gradient_H(X, total, *of_W) + pull(*own).gradient(X)
    return _violations(X[:, k:], gradient[:, k:], penalty)


def diagnose(problem: Problem, seen: Estimate, sums: Gradients | None) -> Diagnosis | None:
    """Diagnose a pass's W together with the H that it saw. With no `sums`, return None."""
    if sums is None:
        return None
    pull, inputs = pull_on_H(problem, seen.shrinkage)
    of_W, gram_W, gram_H = (sums.gram, sums.column_sums), sums.gram, seen.Ht.gram
    rule = problem.loss, problem.penalties[1], problem.settings.fixed, of_W, pull
    squares = sums.violations + seen.Ht.sum(partial(_of_H, rule), sums.for_H, *inputs)
    sizes = np.sqrt(gram_W.diagonal()) * np.sqrt(gram_H.diagonal())
    alive = sizes > 1e-7 * sizes.max()  # a smaller component is lost in float32's round-off
    cosines = np.maximum(unit_diagonal(gram_W)[0], unit_diagonal(gram_H)[0])
    pairs = np.argwhere(np.triu((cosines > 0.999) & alive & alive[:, None], 1))
    conditions = [float(np.linalg.cond(gram)) for gram in (gram_W, gram_H)]
    return Diagnosis(
        projected_gradient=float(np.sqrt(squares[0])),
        complementarity=float(np.sqrt(squares[1])),
        condition_W=conditions[problem.transposed],
        condition_H=conditions[not problem.transposed],
        dead=tuple(np.flatnonzero(~alive).tolist()),
        duplicates=tuple((i, j) for i, j in pairs.tolist()),
    )
