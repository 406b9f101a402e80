"""Coordinate descent on the Frobenius loss with weights.

Each row of W, and each column of H, then has a Gram matrix of its own. For a dense panel, all of
them come from one product of the weights with the other factor's pairs of columns.

Where there is no room for those of all components, they are taken in groups. A pass then updates
W group by group, and one group of H.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.memory import Widths
from dnmf._engine.panels import Panel, SparsePanel, TransposedProduct, frozen
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._kernels.weighted import add_own_grams, pair_products, sweep_own_grams
from dnmf._kernels.workspace import Workspace
from dnmf._losses.base import OnArray
from dnmf._methods import stationarity
from dnmf._methods.alternating import MOST_SWEEPS
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Step
from dnmf._methods.momentum import Momentum
from dnmf._methods.problem import Problem
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty, gram_of
from dnmf._threads import parallel_gram
from dnmf._types import Array


def _paired(X: Array) -> Array:
    out = np.empty((len(X), math.comb(X.shape[1] + 1, 2)), X.dtype)
    pair_products(np.ascontiguousarray(X), out)
    return out


def _add_grams(indptr: Array, indices: Array, weights: Array, factor: Array, out: Array) -> Array:
    places = frozen(indptr, np.int64), frozen(indices, np.int32)
    add_own_grams(*places, frozen(weights, out.dtype), frozen(factor, out.dtype), out)
    return out


@dataclass(frozen=True)
class _ColumnGrams(TransposedProduct):
    """The term of a Gram matrix for each column, from the panel of weights and W."""

    def added_to(self, total: Any, workspace: Workspace) -> Any:
        A, W = self.A, self.factor
        if not isinstance(A, SparsePanel):
            return TransposedProduct(A, _paired(W)).added_to(total, workspace)
        if total is None:
            total = np.zeros((A.shape[1], math.comb(W.shape[1] + 1, 2)), W.dtype)
        csc = A.block().tocsc()
        return _add_grams(csc.indptr, csc.indices, csc.data, W, np.ascontiguousarray(total))


def _rest(A: Panel, W: Array, Ht: Array, group: Array) -> Array:
    """A's values, less what the components outside the group explain."""
    if len(group) == W.shape[1]:
        return A.values
    others = W.copy()
    others[:, group] = 0
    return A.values - A.fitted(others, Ht)


def _sweep(
    X: Array, group: Array, cross: Array, grams: Array, penalty: Penalty, fixed: int, sweeps: int
) -> float:
    """Improve these columns of X. Return what they add to the squared error of the `_rest`."""
    part, cross = (np.ascontiguousarray(each, grams.dtype) for each in (X[:, group], cross))
    rule = float(penalty.l1), float(penalty.l2), int((group < fixed).sum()), sweeps
    change = sweep_own_grams(part, cross, grams, rule)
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


@dataclass(frozen=True)
class UpdateW:
    loadings: Loadings
    exact: OnArray
    groups: list[Array]  # H's comes last
    sweeps: int
    momentum: Momentum
    precise: bool
    diagnostics: bool
    name = "update-W"

    @property
    def Ht(self) -> Array:
        return self.exact.Ht

    @cached_property
    def _last_pairs(self) -> Array:
        return _paired(self.Ht[:, self.groups[-1]])

    def __call__(self, work: Work) -> Sums:
        solve = partial(self.exact.rows, work.A, work.workspace)
        improve = partial(self._improve, work)
        return self.terms(work, self.loadings.advance(work, self.Ht, improve, solve, self.momentum))

    def _improve(self, work: Work, W: Array) -> None:
        A, weights = work.A, work.A.of_weights()
        for group in self.groups:
            Ht = self.Ht if len(self.groups) == 1 else self.Ht.take(group, axis=1)
            cross = replace(A, values=weights.values * _rest(A, W, self.Ht, group)).times(Ht)
            if isinstance(weights, SparsePanel):
                shape = len(W), math.comb(len(group) + 1, 2)
                grams = work.workspace.empty("grams", shape, W.dtype)
                grams.fill(0)
                _add_grams(weights.indptr, weights.indices, weights.values, Ht, grams)
            else:
                pairs = self._last_pairs if group is self.groups[-1] else _paired(Ht)
                grams = weights.times(pairs, work.workspace)
            _sweep(W, group, cross, grams, self.exact.penalty, 0, self.sweeps)

    def terms(self, work: Work, W: Array) -> Sums:
        A, weights, group = work.A, work.A.of_weights(), self.groups[-1]
        gradients = stationarity.gradients(self.exact, A, W) if self.diagnostics else None
        rest = _rest(A, W, self.Ht, group)
        W, weighed = W.astype(np.float64, copy=False) if self.precise else W, weights.values * rest
        part = W.take(group, axis=1)
        return Sums(
            TransposedProduct(replace(A, values=weighed), part),
            _ColumnGrams(weights, part),
            inner(weighed, rest),
            gram_of(W),
            column_sums(W),
            gradients,
        )


class Weighted(Extrapolating):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # A group of b components takes b (b + 3) / 2 columns of sums.
        size = max((math.isqrt(9 + 8 * problem.width) - 3) // 2, 1)
        self.turns = -(-self.settings.r // size)
        # A sweep costs no more than two entries add to a Gram matrix.
        self._sweeps = MOST_SWEEPS if self.settings.accelerate else 1

    @staticmethod
    def widths(settings: Settings) -> Widths:
        r = settings.r
        return Widths(2 * r, r, wanted=r * (r + 3) // 2)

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
            self.problem.loss.projection(state.ahead, self.penalty_W),
            self._groups(state),
            self._sweeps,
            state.momentum,
            state.precision.products,
            self.settings.diagnostics,
        )

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        Ht, group, squares = state.ahead, self._groups(state)[-1], self.problem.squares
        diagnosis = stationarity.diagnose(self.problem, Ht, sums.gradients)
        penalty, fixed = self.penalty_H, self.settings.fixed
        change = _sweep(Ht, group, sums.cross, sums.grams, penalty, fixed, self._sweeps)
        error = squares * state.precision.seen((sums.squares + change) / squares)
        objective = error / 2 + self.penalty(sums, Ht)
        step = Step(Ht, error, objective, diagnosis, sums.gram, parallel_gram(Ht))
        return replace(state, loadings=state.loadings.next()), step
