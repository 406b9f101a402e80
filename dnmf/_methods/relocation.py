"""Escape a poor local minimum by moving the least useful components to unexplained parts of A.

Both a component's use and a part's size are judged by the squared error. The caller then tests a
move with a short trial run under the fit's own loss.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Job, Work
from dnmf._kernels.elementwise import column_squares
from dnmf._kernels.survey import Stream, uniform
from dnmf._kernels.tall import transposed_times
from dnmf._losses import loss_of
from dnmf._losses.base import Projection
from dnmf._losses.estimate import Estimate
from dnmf._losses.pulls import counts_of
from dnmf._methods import starts
from dnmf._methods.halves import Half, halves, standard_error
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step
from dnmf._methods.problem import Problem
from dnmf._methods.repairs import edited
from dnmf._solvers.base import Penalty, unit_diagonal
from dnmf._solvers.repair import Edit
from dnmf._types import Array


class Moves(NamedTuple):
    components: Array  # those to be moved, the least useful first
    directions: Factor  # the candidates, as unit columns
    chosen: Array  # for each of those components, the column of `directions` that replaces it


@dataclass(frozen=True)
class _PowerStep:
    """One step of a nonnegative power method on the residual R = A − WH: U = [R V]₊, then RᵀU."""

    loadings: Loadings | None  # finds the rows of W that the panels have cached
    exact: Projection  # solves the rows that are not cached
    V: Factor  # the candidate directions, as columns
    overlaps: Array  # H V
    is_weighted: bool
    is_exclusive: bool  # whether each row goes to its best candidate alone, so that gains add up
    is_counted: bool  # whether U's squares are weighed by how much of each row is observed
    half: Half | None = None  # the rows that count, if not all do
    name = "find-residual"

    def __call__(self, work: Work) -> tuple[Any, Array, Array, Array]:
        """Return AᵀU, WᵀU and the sums of U's squares.

        With a `half`, the last result has the sums of U's fourth powers, and those of the squares
        that the stand-ins would have added.
        """
        A, kept = work.A, self.loadings and self.loadings.recall(work)
        W = kept[0] if kept else self.exact.rows(A, work.workspace)
        if self.is_weighted:  # the residual must be made entry by entry
            A, W = replace(A, values=A.weights * (A.values - self.exact.Ht.fitted(A, W))), 0 * W
        U = np.maximum(self.V.product(A) - W @ self.overlaps, 0)
        if self.is_exclusive:
            U *= reduce(np.maximum, U.T)[:, None] == U  # NumPy is slow along short rows
        more = np.zeros((2, U.shape[1]))
        if self.half:
            more[1] = column_squares(U) * (work.rows.start >= self.half.rows)
            U *= self.half(work)
            more[0] = column_squares(np.square(U, dtype=np.float64))
        squares = counts_of(A) @ U**2 if self.is_counted else column_squares(U)
        return TransposedProduct(A, U), transposed_times(W, U), squares, more


def candidates(r: int) -> int:
    """Return how many directions are tried at once. They cost little more than one."""
    return min(16, max(2, r // 4))


def search(
    problem: Problem, step: Step, loadings: Loadings | None, least_gain: float
) -> Generator[Job[Any], Any, Moves | None]:
    """Find moves that each promise to remove the share `least_gain` of the squared error.

    This generator yields the jobs of a few cheap passes, and is sent their totals. It returns the
    moves, or None if there are none.

    A gain is estimated with the other components held constant. The search ends early once even
    twice the best gain so far would not be enough. It never ends after the first pass, which only
    rates the seeds.
    """
    (m, n), survey, Ht = problem.shape, problem.survey, step.estimate.Ht
    fixed = problem.settings.fixed
    # A fit with a relative error below 0.001 counts as exact.
    if step.gram_W is None or fixed == Ht.shape[1] or step.squared_error < 1e-6 * problem.squares:
        return None
    is_weighted, shrinks = problem.loss.weighted, bool(step.estimate.shrinkage)
    exact = step.estimate.projection(loss_of(2, is_weighted), Penalty())
    # A rank-one fit of pure noise would gain this much, and the prior would take that back.
    if shrinks:
        least_gain += (math.sqrt(m) + math.sqrt(n)) ** 2 / survey.observed
    V, density = _seeds(problem, step), survey.weight / (m * n)
    grams, kept, components = (step.gram_W, Ht.gram), np.arange(Ht.shape[1]), []
    old_rows = problem.part.old_rows
    discounts = old_rows.discounts(Ht, step.gram_W) if old_rows else np.ones(len(kept))

    def bars() -> Array:
        """Return the gain that would justify moving each free component that is still in place."""
        costs = _costs(*(gram[np.ix_(kept, kept)] for gram in grams)) * density * discounts[kept]
        return (costs[fixed:] + least_gain * step.squared_error) / problem.loss.split_gain

    def power_step(V: Factor, is_exclusive: bool = True, half: Half | None = None) -> _PowerStep:
        overlaps = Ht.overlaps(V).astype(Ht.dtype)
        return _PowerStep(loadings, exact, V, overlaps, is_weighted, is_exclusive, shrinks, half)

    def direction(product: Any, overlaps: Array) -> Factor:
        fill = partial(_unexplained, overlaps)
        return problem.blocking.make(overlaps.shape[1], fill, product, Ht)[0]

    # Three steps are enough from the columns that fit worst. Random seeds need three more first.
    lowest, blind = bars().min(), 0 if step.worst_columns else 3
    for turn in range(blind + 3):
        product, overlaps, squares, _ = yield power_step(V, turn > 0)
        V = direction(product, overlaps)
        V, lengths = _unit(V), np.sqrt(V.squares)
        # With gaps, a direction's gain is normalized by how much of its own columns is observed.
        # Otherwise the columns that are observed most would always seem the best.
        seen = (
            V.sum(_counted_squares, survey.observed_columns) / survey.weight if shrinks else density
        )
        gains = lengths**2 / np.where(squares * seen > 0, squares * seen, 1)
        if turn < max(blind, 1) or gains.max() > lowest:
            continue
        V, gains = _pooled(V, gains)
        if 2 * gains.max() <= lowest:
            return None
    # If an update keeps nothing of the past, its batch is fitted as any matrix is.
    if old_rows and old_rows.count and gains.max() > lowest:
        sure = yield from _held_out_gains(problem, V, step.squared_error, power_step, direction)
        gains = np.minimum(gains, sure / density)
    best = np.argsort(-gains)
    for gain in gains[best[: len(kept) - fixed]]:
        # The bars are recomputed after each move: of two similar components, only one is spare.
        if gain <= (needed := bars()).min():
            break
        components.append(kept[fixed + needed.argmin()])
        kept = np.delete(kept, fixed + needed.argmin())
    return Moves(np.array(components), V, best[: len(components)]) if components else None


def _pooled(V: Factor, gains: Array) -> tuple[Factor, Array]:
    """Replace the candidates that belong together by their best mixture, and return the new gains.

    Candidates for the same part of A share out its rows, so each may seem too small for a move.
    Since no two have a row in common, the best mixture is an eigenvector of a small matrix.
    """
    roots = np.sqrt(gains)
    products = V.gram * np.outer(roots, roots)
    weights = np.abs(np.linalg.eigh(products)[1][:, -1])
    weights *= (is_pooled := weights > weights.max() / 3)
    mixing, gains = np.diag(1.0 - is_pooled), gains * ~is_pooled
    mixing[:, (first := weights.argmax())] = weights * roots
    gains[first] = weights @ products @ weights / (weights @ weights)
    return _unit(V.times(mixing)), gains


def _held_out_gains(
    problem: Problem,
    V: Factor,
    error: float,
    power_step: Callable[..., _PowerStep],
    direction: Callable[[Any, Array], Factor],
) -> Generator[Job[Any], Any, Array]:
    """In an update, return what each direction gains on rows that it was not fitted to.

    It is fitted again to each half of the batch, and measured on the other half and the old rows.
    A gain that may be due to a few rows counts as none, unless it is a tenth of all the `error`.
    """
    batch, totals = problem.part.old_rows.batch, np.zeros((3, V.shape[1]))
    for own, other in permutations(halves(batch)):
        product, overlaps, _, _ = yield power_step(V, half=own)
        _, _, squares, more = yield power_step(_unit(direction(product, overlaps)), half=other)
        totals += squares, *more
    of_batch, fourths, of_old_rows = totals
    least = np.minimum(3 * standard_error(of_batch, fourths, batch.shape[0]), error / 10)
    # The old rows were measured twice, once with each half.
    return (of_batch + of_old_rows / 2) * (of_batch > least)


def _seeds(problem: Problem, step: Step) -> Factor:
    """Return random directions to search from.

    If the columns that fit worst are known, half of the directions each point mainly at one.
    """
    count = min(candidates(step.estimate.Ht.shape[1]), problem.shape[1])
    V = _unit(problem.blocking.make(count, partial(_fill, problem.settings.random_state))[0])
    if not step.worst_columns:
        return V
    worst = step.worst_columns(half := count // 2)
    entries = tuple((int(row), count - 1 - i, 1.0) for i, row in enumerate(worst))
    return edited(V, Edit(np.diag(np.where(np.arange(count) < count - half, 1, 0.1)), entries))


def _fill(seed: int, rows: slice, out: Array) -> None:
    # The fourth power makes the entries uneven, so that the seeds are far from parallel.
    out[:] = uniform(seed, Stream.MOVES, rows, out.shape[1], out.dtype, 0, 1) ** 4
    out[:, 0] = 1  # along the all-ones direction, noise cancels and a missing component does not


def _unexplained(overlaps: Array, rows: slice, out: Array, product: Array, X: Array) -> None:
    """Fill some rows of [RᵀU]₊, from those of AᵀU (`product`) and of Hᵀ (`X`), and from WᵀU."""
    np.maximum(product - X @ overlaps, 0, out=out)


def _counted_squares(rows: slice, V: Array, counts: Array) -> Array:
    return counts @ V**2


def _unit(V: Factor) -> Factor:
    return V.scaled(np.where(V.squares > 0, V.squares, 1) ** -0.5)


def _costs(gram_W: Array, gram_H: Array) -> Array:
    """Return how much the squared error would rise if each component were removed.

    The cheaper of two ways counts: the other components make up for it in one factor, or it merges
    with a larger component in both.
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


def moved(problem: Problem, Ht: Factor, moves: Moves, count: int) -> Start:
    """Return a start in which the first `count` moves are made.

    The caller tries all moves together, and if that fails, the best one alone.
    """
    size = np.sqrt(Ht.squares).mean()
    step = partial(_move, moves.components[:count], moves.chosen[:count], size)
    return Start("given", Estimate(starts.lifted(Ht.map(step, moves.directions)[0], problem)))


def _move(components: Array, chosen: Array, size: float, rows: slice, X: Array, V: Array) -> None:
    X[:, components] = V[:, chosen] * size
