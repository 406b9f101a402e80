"""A way out of a poor minimum: give the least useful component to the largest unexplained part.

Both are judged by squared error. The loop then tries the move on the fit's own loss.
"""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.survey import uniform
from dnmf._losses.divergence import Divergence, Steps
from dnmf._methods import starts
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step
from dnmf._methods.problem import Problem, loss_of
from dnmf._solvers.base import Penalty, gram_of, unit_diagonal
from dnmf._solvers.exact import Exact
from dnmf._threads import parallel_gram
from dnmf._types import Array

_POWER_STEPS = 3
_CANDIDATES = 4  # they cost no more than one, in a product's vector lanes
_HOPE = 2  # a gain on the heaviest rows is a lower bound, since others will use the component
_WORTHWHILE = 2e-3  # of the squared error


class Move(NamedTuple):
    component: int
    direction: Array


@dataclass(frozen=True)
class _PowerStep:
    """U = [R V]₊ for the residual R, and then RᵀU."""

    rows_of_W: Callable[[Work], Array]
    Ht: Array
    V: Array
    overlaps: Array  # H V
    weighted: bool
    name = "find-residual"

    def __call__(self, work: Work) -> tuple[Any, Array, Array]:
        A, W = work.A, self.rows_of_W(work)
        if self.weighted:  # the residual must be made entry by entry
            slopes = Steps(Divergence(2.0, True), self.Ht, Penalty()).slopes(A, W)[0]
            A, W = replace(slopes, values=-slopes.values), 0 * W
        U = np.maximum(A.times(self.V) - W @ self.overlaps, 0)
        return TransposedProduct(A, U), W.T @ U, np.einsum("ij,ij->j", U, U, dtype=np.float64)


@dataclass(frozen=True)
class _KeptOrSolved:
    loadings: Loadings | None
    projection: Any

    def __call__(self, work: Work) -> Array:
        if kept := self.loadings and self.loadings.recall(work):
            return kept[0]
        return self.projection.solve(work.A, work.workspace).W


def search(
    problem: Problem, step: Step, loadings: Loadings | None
) -> Generator[Job[Any], Any, Move | None]:
    """Find a move that promises to pay, in three narrow passes."""
    Ht, (m, n), survey = step.Ht, problem.shape, problem.survey
    if step.gram_W is None or step.squared_error < 1e-6 * problem.squares:
        return None
    weighted, seed = problem.loss.weighted, problem.settings.random_state
    rows_of_W = _KeptOrSolved(loadings, loss_of(2, weighted).projection(Ht, Penalty()))
    V = uniform(seed, 5, slice(0, n), _CANDIDATES, Ht.dtype, 0, 1) ** 4
    for _ in range(_POWER_STEPS):
        product, overlaps, squares = yield _PowerStep(rows_of_W, Ht, V, Ht.T @ V, weighted)
        V = np.maximum(product - Ht @ overlaps, 0)
        lengths = np.linalg.norm(V.astype(np.float64), axis=0)
        V = (V / np.where(lengths > 0, lengths, 1)).astype(Ht.dtype)
    gains, density = lengths**2 / np.where(squares > 0, squares, 1), survey.weight / (m * n)
    costs = _costs(step.gram_W, parallel_gram(Ht))
    costs[: problem.settings.fixed] = np.inf
    if gains.max() / density - costs.min() * density <= _WORTHWHILE * step.squared_error:
        return None
    return Move(int(costs.argmin()), V[:, gains.argmax()])


def _costs(gram_W: Array, gram_H: Array) -> Array:
    """What the squared error would rise by without each component, if the others stood in."""

    def own_share(gram: Array) -> Array:
        return 1 / np.linalg.inv(unit_diagonal(gram)[0] + 1e-6 * np.eye(len(gram))).diagonal()

    return gram_W.diagonal() * gram_H.diagonal() * np.minimum(own_share(gram_W), own_share(gram_H))


def to_heavy_rows(problem: Problem, Ht: Array, gram_W: Array) -> Array:
    """Many moves at once and in no pass, to heavy rows that a random start has missed."""
    heavy, gram = problem.survey.heaviest.dense(slice(None)), parallel_gram(Ht)
    residuals = np.maximum(heavy - Exact(gram, Ht.dtype, rough=True)(heavy @ Ht) @ Ht.T, 0)
    Ht, costs, overlaps = Ht.copy(), _costs(gram_W, gram), gram_of(residuals.T)
    length = np.linalg.norm(Ht, axis=0).mean()
    for component in np.argsort(costs):
        own = np.maximum(overlaps.diagonal(), 1e-12 * problem.squares)
        gains = np.square(np.maximum(overlaps, 0)).sum(axis=1) / own
        row = gains.argmax()
        if _HOPE * gains[row] <= costs[component] or not residuals[row].any():
            break
        Ht[:, component] = residuals[row] * (length / np.linalg.norm(residuals[row]))
        overlaps = overlaps - np.outer(overlaps[row], overlaps[row]) / own[row]
    return Ht


def moved(problem: Problem, Ht: Array, move: Move) -> Start:
    Ht = Ht.copy()
    Ht[:, move.component] = move.direction * np.linalg.norm(Ht, axis=0).mean()
    return Start("given", starts.lifted(Ht, problem))
