"""Coordinate descent on the Frobenius loss with weights.

Each row of W, and each column of H, then has a Gram matrix of its own. Where there is no room for
those of all components, they are taken in groups. A pass then updates W group by group, and one
group of H.

Shrinking adds a pull to each of these problems, and learns it anew after each pass.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.memory import Widths
from dnmf._engine.panels import Panel, TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._kernels.weighted import sweep_own_grams
from dnmf._losses.base import OnArray
from dnmf._losses.own_grams import ColumnGrams, RowGrams
from dnmf._losses.pulls import Pull, counts_of
from dnmf._losses.shrinkage import Scatter
from dnmf._losses.touched import projection_on
from dnmf._methods import evidence, stationarity
from dnmf._methods.alternating import MOST_SWEEPS
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step
from dnmf._methods.momentum import Momentum
from dnmf._methods.problem import Problem
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty, Sweeps, gram_of
from dnmf._threads import parallel_gram
from dnmf._types import Array

# The share of the entries' variance that a start is taken to leave, in the first pull.
_IF_GIVEN, _IF_MADE = 1e-3, 0.3


def _rest(A: Panel, W: Array, Ht: Array, group: Array) -> Array:
    """A's values, less what the components outside the group explain."""
    if len(group) == W.shape[1]:
        return A.values
    others = W.copy()
    others[:, group] = 0
    return A.values - A.fitted(others, Ht)


def _counts(work: Work) -> Array:
    return work.workspace.own(work.A, partial(counts_of, work.A))


@dataclass(frozen=True)
class _HalfStep:
    penalty: Penalty
    ridge: Array  # for each component
    sweeps: Sweeps
    fixed: int = 0

    def __call__(self, X: Array, group: Array, cross: Array, grams: Array, pull: Pull) -> float:
        """Improve these columns of X. Return what they add to the squared error of the `_rest`."""
        part, cross = (np.ascontiguousarray(each, grams.dtype) for each in (X[:, group], cross))
        order = np.tile(np.flatnonzero(group >= self.fixed), (self.sweeps.count, 1))
        if self.sweeps.shuffle is not None:
            order = np.random.default_rng(self.sweeps.shuffle).permuted(order, axis=1)
        rule = (
            float(self.penalty.l1),
            self.penalty.l2 + self.ridge[group],
            *pull.terms(X, group, grams.dtype),
        )
        change = sweep_own_grams(part, cross, grams, order.ravel(), rule)
        X[:, group] = part
        return change


class Sums(NamedTuple):
    """The first three are for the group of H whose turn it is."""

    cross: Any  # (weights ∘ rest)ᵀ W
    grams: Any  # one for each column of A
    squares: float  # of the rest
    gram: Array  # WᵀW
    column_sums: Array
    gradients: Any  # with diagnostics
    scatter: Scatter | None  # with shrinking


@dataclass(frozen=True)
class UpdateW:
    loadings: Loadings
    exact: OnArray
    groups: list[Array]  # H's comes last
    half_step: _HalfStep
    momentum: Momentum
    precise: bool
    diagnostics: bool
    name = "update-W"

    @property
    def Ht(self) -> Array:
        return self.exact.Ht

    @cached_property
    def _last_grams(self) -> RowGrams:
        return RowGrams(self.Ht.take(self.groups[-1], axis=1))

    def __call__(self, work: Work) -> Sums:
        solve = partial(self.exact.rows, work.A, work.workspace)
        improve = partial(self._improve, work)
        return self.terms(work, self.loadings.advance(work, self.Ht, improve, solve, self.momentum))

    def _improve(self, work: Work, W: Array) -> None:
        A, weights, shrinkage = work.A, work.A.of_weights(), self.exact.shrinkage
        pull = shrinkage.on_W(_counts(work)) if shrinkage else Pull()
        for group in self.groups:
            is_last = group is self.groups[-1]
            own = self._last_grams if is_last else RowGrams(self.Ht.take(group, axis=1))
            cross = replace(A, values=weights.values * _rest(A, W, self.Ht, group)).times(own.Ht)
            self.half_step(W, group, cross, own.of(weights, work.workspace), pull)

    def terms(self, work: Work, W: Array) -> Sums:
        A, weights, group = work.A, work.A.of_weights(), self.groups[-1]
        gradients = stationarity.gradients(self.exact, A, W) if self.diagnostics else None
        rest = _rest(A, W, self.Ht, group)
        W, weighed = W.astype(np.float64, copy=False) if self.precise else W, weights.values * rest
        part, shrinkage = W.take(group, axis=1), self.exact.shrinkage
        return Sums(
            TransposedProduct(replace(A, values=weighed), part),
            ColumnGrams(weights, part),
            inner(weighed, rest),
            gram_of(W),
            column_sums(W),
            gradients,
            shrinkage and Scatter.of(W, _counts(work), shrinkage.W.mean),
        )


class Weighted(Extrapolating):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # A group of b components takes b (b + 3) / 2 columns of sums.
        size = max((math.isqrt(9 + 8 * problem.width) - 3) // 2, 1)
        self.turns = -(-self.settings.r // size)

    @staticmethod
    def widths(settings: Settings) -> Widths:
        r = settings.r
        return Widths(2 * r, r, wanted=r * (r + 3) // 2)

    def begin(self, start: Start) -> Iterate:
        if self.settings.shrink and not start.shrinkage:
            unexplained = _IF_GIVEN if start.name == "given" else _IF_MADE
            guess = evidence.guessed(self.problem, start.Ht, unexplained)
            return super().begin(replace(start, shrinkage=guess))
        return super().begin(start if self.settings.shrink else replace(start, shrinkage=None))

    def _half_step(self, state: Iterate, side: int, squares: Array) -> _HalfStep:
        """`squares` are the other factor's, by component. A sweep costs as much as two entries.

        Where its observed entries hardly show a component, a row would take up any amount of it,
        and the fit could overflow. A ridge at the size of round-off stops that and nothing else.
        """
        survey, turn = self.problem.survey, 2 * state.loadings.iteration + side
        ridge = squares * (float(np.finfo(self.dtype).eps) ** 2 * survey.weight / survey.observed)
        sweeps = Sweeps(MOST_SWEEPS, turn) if self.settings.accelerate else Sweeps()
        return _HalfStep(self.problem.penalties[side], ridge, sweeps, side * self.settings.fixed)

    def _groups(self, state: Iterate) -> list[Array]:
        """They are dealt anew once all have had their turn, so that any two components meet."""
        round_, turn = divmod(state.loadings.iteration - 1, self.turns)
        order = np.arange(state.Ht.shape[1])
        if self.turns > 1:
            np.random.default_rng(round_).shuffle(order)
        groups = [np.sort(group) for group in np.array_split(order, self.turns)]
        return groups[turn + 1 :] + groups[: turn + 1]

    def job(self, state: Iterate) -> UpdateW:
        return UpdateW(
            state.loadings,
            projection_on(state.ahead, self.problem.loss, self.penalty_W, state.shrinkage),
            self._groups(state),
            self._half_step(state, 0, state.gram.diagonal()),
            state.momentum,
            state.precision.products,
            self.settings.diagnostics,
        )

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        problem, Ht, shrinkage = self.problem, state.ahead, state.shrinkage
        diagnosis = stationarity.diagnose(problem, Ht, sums.gradients, shrinkage)
        half_step, group = self._half_step(state, 1, sums.gram.diagonal()), self._groups(state)[-1]
        pull = evidence.pull_on_H(problem, shrinkage) if shrinkage else Pull()
        change = half_step(Ht, group, sums.cross, sums.grams, pull)
        error = problem.squares * state.precision.seen((sums.squares + change) / problem.squares)
        objective = error / 2 + self.penalty(sums, Ht)
        if shrinkage and sums.scatter:
            shrinkage, objective = evidence.learnt(problem, shrinkage, sums.scatter, Ht, error)
        grams = sums.gram, parallel_gram(Ht)
        step = Step(Ht, error, objective, diagnosis, *grams, shrinkage=shrinkage)
        # An update is pulled as its model was throughout. Only its end takes what it has learnt.
        shrinkage = state.shrinkage if problem.earlier else shrinkage
        return replace(state, loadings=state.loadings.next(), shrinkage=shrinkage), step
