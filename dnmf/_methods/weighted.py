"""Coordinate descent on the Frobenius loss with weights.

Each row of W, and each column of H, then has a Gram matrix of its own. All of them come from one
product of the weights with the other factor's pairs of columns.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel, TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, extrapolate
from dnmf._kernels.weighted import pair_products, sweep_own_grams
from dnmf._losses.divergence import Divergence, Steps
from dnmf._methods import method, stationarity
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Iterate, Method, Precision, Start, Step
from dnmf._methods.momentum import Momentum
from dnmf._solvers.base import Penalty, gram_of
from dnmf._threads import parallel_gram
from dnmf._types import Array

_SWEEPS = 4
_COLD_SWEEPS = 30


def pairs(r: int) -> int:
    return r * (r + 1) // 2


def _paired(X: Array) -> Array:
    out = np.empty((len(X), pairs(X.shape[1])), X.dtype)
    pair_products(X, out)
    return out


def _weights(A: Any) -> Panel:
    return replace(A, values=A.weights)


def _weighted(A: Any) -> Panel:
    return replace(A, values=A.values * A.weights)


class Sums(NamedTuple):
    cross: Any  # (weights ∘ A)ᵀ W
    grams: Any  # one for each column of A
    gram: Array  # WᵀW
    column_sums: Array
    violations: Any  # with diagnostics


@dataclass(frozen=True)
class UpdateW:
    loadings: Loadings
    Ht: Array
    penalty: Penalty
    sweeps: int
    momentum: Momentum
    precise: bool
    diagnostics: bool
    name = "update-W"

    @cached_property
    def _pairs(self) -> Array:
        return _paired(self.Ht)

    def __call__(self, work: Work) -> Sums:
        A, l1, l2 = work.A, float(self.penalty.l1), float(self.penalty.l2)
        cross = _weighted(A).times(self.Ht)
        grams = _weights(A).times(self._pairs, work.workspace)
        kept, sweeps = self.loadings.recall(work), self.sweeps
        W = kept[0 if self.momentum.restarted else 1] if kept else self.loadings.begin(work, cross)
        if W is None:
            W, sweeps = np.zeros_like(cross), _COLD_SWEEPS
        W = W.copy()
        sweep_own_grams(W, cross, grams, l1, l2, 0, sweeps)
        ahead = kept[0] if kept else W.copy()
        extrapolate(W, ahead, self.momentum.beta)
        self.loadings.store(work, W, ahead)
        return self.terms(work, ahead)

    def terms(self, work: Work, W: Array) -> Sums:
        A, violations = work.A, None
        if self.diagnostics:
            gradient = Steps(Divergence(2.0, True), self.Ht, self.penalty).gradients(A, W)[0]
            violations = stationarity.violations(W, gradient + self.penalty.gradient(W))
        W = W.astype(np.float64, copy=False) if self.precise else W
        return Sums(
            TransposedProduct(_weighted(A), W),
            TransposedProduct(_weights(A), _paired(W)),
            gram_of(W),
            column_sums(W),
            violations,
        )


@dataclass(frozen=True)
class State(Iterate):
    precision: Precision


class Weighted(Method[State]):
    takes_exact_W = True

    @property
    def _sweeps(self) -> int:
        return _SWEEPS if self.settings.accelerate else 1

    def begin(self, start: Start) -> State:
        momentum = Momentum(0.5 * self.settings.accelerate)
        precision = Precision.first(self.problem)
        return State(start.Ht, start.Ht, Loadings(start.first), momentum, precision)

    def job(self, state: State) -> UpdateW:
        precise, diagnostics = state.precision.grams, self.settings.diagnostics
        return UpdateW(
            state.loadings,
            state.ahead,
            self.penalty_W,
            self._sweeps,
            state.momentum,
            precise,
            diagnostics,
        )

    def update(self, state: State, sums: Sums) -> tuple[State, Step]:
        problem, Ht, k = self.problem, state.ahead.copy(), self.settings.fixed
        diagnosis = self._diagnosis(Ht, sums) if self.settings.diagnostics else None
        l1, l2 = float(self.penalty_H.l1), float(self.penalty_H.l2)
        change = sweep_own_grams(Ht, sums.cross, sums.grams, l1, l2, k, self._sweeps)
        floor = 0 if state.precision.grams else method.FLOAT32_FLOOR * problem.squares
        squared_error = max(problem.squares + change, floor)
        scale = method.held_scale(problem, sums.gram, parallel_gram(Ht))
        Ht, ahead = method.scaled(Ht, scale), method.scaled(state.Ht, scale).copy()
        objective = squared_error / 2 + method.penalty(
            problem, sums.column_sums, sums.gram, Ht, scale
        )
        momentum = state.momentum.after(objective)
        extrapolate(Ht, ahead, momentum.leap)
        loadings = state.loadings.next(*method.scale_edits(scale))
        new = State(
            Ht,
            ahead,
            loadings,
            momentum,
            state.precision.after(squared_error / problem.squares, len(Ht)),
        )
        return new, Step(Ht, squared_error, objective, diagnosis, sums.gram)

    def _diagnosis(self, Ht: Array, sums: Sums) -> Any:
        grams = np.empty((*Ht.shape, Ht.shape[1]))
        rows, columns = np.tril_indices(Ht.shape[1])
        grams[:, rows, columns] = grams[:, columns, rows] = sums.grams
        gradient = np.einsum("jkl,jl->jk", grams, Ht) - sums.cross + self.penalty_H.gradient(Ht)
        fixed = self.settings.fixed
        return stationarity.diagnose(sums.violations, Ht, gradient, sums.gram, gram_of(Ht), fixed)
