"""A way out of a poor minimum: give the least useful component to the largest unexplained part.

Both are judged by squared error. A trial then tests the move on the fit's own loss.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.elementwise import column_squares
from dnmf._kernels.survey import Stream, uniform
from dnmf._kernels.tall import transposed_times
from dnmf._losses import loss_of
from dnmf._losses.base import Projection
from dnmf._losses.pulls import counts_of
from dnmf._losses.shrinkage import Shrinkage
from dnmf._losses.touched import projection_on
from dnmf._methods import starts
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step
from dnmf._methods.problem import Problem
from dnmf._methods.repairs import residuals
from dnmf._solvers.base import Penalty, unit_diagonal
from dnmf._threads import parallel_gram
from dnmf._types import Array

_POWER_STEPS = 3


class Moves(NamedTuple):
    components: Array  # the least useful first
    directions: Array  # as columns


@dataclass(frozen=True)
class _PowerStep:
    """U = [R V]₊ for the residual R, and then RᵀU.

    If `exclusive`, each row goes to its best candidate alone, so that their gains add up.
    """

    rows_of_W: Callable[[Work], Array]
    Ht: Array
    V: Array
    overlaps: Array  # H V
    weighted: bool
    exclusive: bool
    counted: bool  # whether U's squares are weighed by how much of each row is observed
    name = "find-residual"

    def __call__(self, work: Work) -> tuple[Any, Array, Array]:
        A, W = work.A, self.rows_of_W(work)
        if self.weighted:  # the residual must be made entry by entry
            A, W = replace(A, values=A.weights * (A.values - A.fitted(W, self.Ht))), 0 * W
        U = np.maximum(A.times(self.V) - W @ self.overlaps, 0)
        if self.exclusive:
            U *= reduce(np.maximum, U.T)[:, None] == U  # NumPy is slow along short rows
        squares = counts_of(A) @ U**2 if self.counted else column_squares(U)
        return TransposedProduct(A, U), transposed_times(W, U), squares


@dataclass(frozen=True)
class _KeptOrSolved:
    loadings: Loadings | None
    Ht: Array
    weighted: bool
    shrinkage: Shrinkage | None

    @cached_property
    def _projection(self) -> Projection:
        return projection_on(self.Ht, loss_of(2, self.weighted), Penalty(), self.shrinkage)

    def __call__(self, work: Work) -> Array:
        if kept := self.loadings and self.loadings.recall(work):
            return kept[0]
        return self._projection.rows(work.A, work.workspace)


def candidates(r: int) -> int:
    """Directions that are tried at once. In one product they cost little more than one."""
    return min(16, max(2, r // 4))


def search(
    problem: Problem, step: Step, loadings: Loadings | None, least_gain: float
) -> Generator[Job[Any], Any, Moves | None]:
    """In a few cheap passes, find moves that each promise `least_gain` of the squared error.

    A gain is estimated with the other components held still. The search ends early once even
    twice the best gain so far would not do; but not after one pass, which only rates the seeds.
    """
    Ht, (m, n), survey = step.Ht, problem.shape, problem.survey
    if (
        step.gram_W is None
        or problem.settings.fixed == Ht.shape[1]
        or step.squared_error < 1e-6 * problem.squares
    ):
        return None
    weighted, seed = problem.loss.weighted, problem.settings.random_state
    rows_of_W = _KeptOrSolved(loadings, Ht, weighted, step.shrinkage)
    if step.shrinkage:  # noise alone offers this much, and a pull would take it back
        least_gain += (math.sqrt(m) + math.sqrt(n)) ** 2 / survey.observed
    count = min(candidates(Ht.shape[1]), n)
    V = uniform(seed, Stream.MOVES, slice(0, n), count, Ht.dtype, 0, 1) ** 4
    V[:, 0] = 1  # along the all-ones direction, noise cancels and a missing component does not
    V = _unit(V)[0]
    if step.cross is not None:  # then half begin at the columns that fit worst
        errors, half = residuals(survey.column_squares, Ht, step.cross, step.gram_W), count // 2
        V[:, count - half :] *= 0.1
        V[np.argsort(-errors, kind="stable")[:half], count - 1 - np.arange(half)] = 1
    density, fixed = survey.weight / (m * n), problem.settings.fixed
    grams, kept, components = (step.gram_W, parallel_gram(Ht)), np.arange(Ht.shape[1]), []

    def bars() -> Array:
        """What a direction must gain, to be worth each free component that is still in place."""
        costs = _costs(*(gram[np.ix_(kept, kept)] for gram in grams))[fixed:] * density
        return (costs + least_gain * step.squared_error) / problem.loss.split_gain

    lowest, blind = bars().min(), _POWER_STEPS * (step.cross is None)  # random seeds take longer
    for turn in range(blind + _POWER_STEPS):
        product, overlaps, squares = yield _PowerStep(
            rows_of_W, Ht, V, Ht.T @ V, weighted, turn > 0, bool(step.shrinkage)
        )
        are_twins = (V.T @ V) ** 2 > 0.5
        V, lengths = _unit(np.maximum(product - Ht @ overlaps, 0))
        # Thin data is uneven, and its residual shows most where it is observed most.
        seen = survey.observed_columns @ V**2 / survey.weight if step.shrinkage else density
        gains = lengths**2 / np.where(squares * seen > 0, squares * seen, 1)
        if turn < max(blind, 1) or gains.max() > lowest:
            continue
        # Candidates for the same part share its rows, so each may seem too small for a move.
        if (pooled := are_twins @ gains).max() > lowest:
            twins = np.flatnonzero(are_twins[pooled.argmax()])
            V[:, np.delete(twins, gains[twins].argmax())] = 0
        elif 2 * gains.max() <= lowest:
            return None
    best = np.argsort(-gains)
    for gain in gains[best[: len(kept) - fixed]]:
        # Anew after each move: of two components that are alike, only one can go cheaply.
        if gain <= (needed := bars()).min():
            break
        components.append(kept[fixed + needed.argmin()])
        kept = np.delete(kept, fixed + needed.argmin())
    return Moves(np.array(components), V[:, best[: len(components)]]) if components else None


def _unit(V: Array) -> tuple[Array, Array]:
    lengths = np.sqrt(column_squares(V))
    return V / np.where(lengths > 0, lengths, 1).astype(V.dtype), lengths


def _costs(gram_W: Array, gram_H: Array) -> Array:
    """What the squared error would rise by without each component.

    Either the others stand in for it in one factor, or it merges with a larger one in both.
    """
    cosines = [unit_diagonal(gram)[0] for gram in (gram_W, gram_H)]
    sizes, ridge = gram_W.diagonal() * gram_H.diagonal(), 1e-6 * np.eye(len(gram_W))
    alone = sizes * np.minimum(*(1 / np.linalg.inv(each + ridge).diagonal() for each in cosines))
    # The smaller squared singular value of a pair's sum, from its trace and determinant.
    products = np.outer(sizes, sizes)
    half = np.add.outer(sizes, sizes) / 2 + np.sqrt(products) * cosines[0] * cosines[1]
    determinant = products * (1 - cosines[0] ** 2) * (1 - cosines[1] ** 2)
    merged = half - np.sqrt(np.maximum(half**2 - determinant, 0))
    return np.minimum(alone, np.where(sizes[:, None] < sizes, merged, np.inf).min(axis=1))


def moved(problem: Problem, Ht: Array, moves: Moves, count: int) -> Start:
    Ht = Ht.copy()
    Ht[:, moves.components[:count]] = (
        moves.directions[:, :count] * np.sqrt(column_squares(Ht)).mean()
    )
    return Start("given", starts.lifted(Ht, problem))
