"""Alternating half-steps on the Frobenius loss: W on the panels, then H on the driver."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, extrapolate, inner
from dnmf._methods import method, repairs, stationarity
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Iterate, Method, Precision, Start, Step
from dnmf._methods.momentum import Momentum
from dnmf._methods.problem import Problem
from dnmf._records import Diagnosis
from dnmf._solvers.base import HalfStep, Penalty, Sweeps, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.registry import SOLVERS
from dnmf._solvers.repair import Edit
from dnmf._threads import over_slabs, parallel_gram
from dnmf._types import Array

_MAX_SWEEPS = 10
# The first momentum, by the start's name. Other starts get less, since they would overshoot.
_FIRST_BETA = {"random": 0.5, "core": 0.7}


def sweeps_per_product(problem: Problem) -> tuple[int, int]:
    """How many sweeps W and H get in each pass.

    Further sweeps gain less and less, so the count is about √(a pass's cost / a sweep's cost).
    """
    if not problem.settings.accelerate:
        return 1, 1
    costs = [rows * (problem.settings.r + 10) for rows in problem.shape]
    fixed = 2 * (problem.survey.cost + sum(costs))
    for_W, for_H = (min(round(1.1 * math.sqrt(fixed / cost)), _MAX_SWEEPS) for cost in costs)
    return for_W, for_H


class Sums(NamedTuple):
    cross: Any  # AᵀW
    gram: Array  # WᵀW
    heavy: list[Array]  # W at A's heaviest rows, for a repair
    column_sums: Any  # with a penalty
    W: list[Array]  # in a symmetric fit
    violations: Any  # with diagnostics


@dataclass(frozen=True)
class UpdateW:
    """The pass: A Hᵀ, the half-step on W, and then AᵀW and WᵀW while A is still in cache."""

    loadings: Loadings
    Ht: Array
    gram: Array
    half_step: HalfStep
    penalty: Penalty
    pull: float
    momentum: Momentum
    heavy_rows: Array
    precision: Precision
    rough: bool
    diagnostics: bool
    name = "update-W"

    @cached_property
    def _exact(self) -> Exact:
        return Exact(self.penalty.fold_gram(self.gram), self.Ht.dtype, rough=self.rough)

    def __call__(self, work: Work) -> Sums:
        return self.from_product(work, work.A.times(self.Ht, work.workspace))

    def from_product(self, work: Work, cross: Array) -> Sums:
        if self.pull:
            cross += self.pull * self.Ht[work.rows]
        return self.terms(work, self._improved(work, cross), cross)

    def terms(self, work: Work, W: Array, cross: Array | None = None) -> Sums:
        violations = None
        if self.diagnostics:
            gradient = W @ self.gram - (work.A.times(self.Ht) if cross is None else cross)
            violations = stationarity.violations(W, gradient + self.penalty.gradient(W))
        precise = W.astype(np.float64, copy=False) if self.precision.grams else W
        first, last = self.heavy_rows.searchsorted((work.rows.start, work.rows.stop))
        return Sums(
            cross=TransposedProduct(work.A, precise if self.precision.products else W),
            gram=gram_of(precise),
            heavy=[W[self.heavy_rows[first:last] - work.rows.start]],
            column_sums=column_sums(W) if self.penalty else 0,
            W=[W] if self.pull else [],
            violations=violations,
        )

    def _improved(self, work: Work, cross: Array) -> Array:
        """The panel keeps its last solution and, with momentum, the point beyond it."""
        kept = self.loadings.recall(work)
        if kept is None:
            W = self.loadings.begin(work, cross)
            if W is None:
                W = self._exact(self.penalty.fold_cross(cross))
            else:
                self.half_step(W, cross)
            self.loadings.store(work, W)
            return W
        last, ahead = kept[0], kept[-1]
        if not self.momentum.beta:
            self.half_step(last, cross)
            self.loadings.store(work, last)
            return last
        solved = last.copy() if self.momentum.restarted or ahead is last else ahead
        self.half_step(solved, cross)
        extrapolate(solved, last, self.momentum.beta)
        self.loadings.store(work, solved, last)
        return last


@dataclass(frozen=True)
class State(Iterate):
    gram: Array  # of `ahead`
    precision: Precision
    repairs: int = 0  # not yet reported


class Alternating(Method[State]):
    takes_exact_W = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._solver, self._sweeps = SOLVERS[self.settings.solver], sweeps_per_product(problem)
        # A repair keeps WH but changes the factors, and so would change a penalty.
        self._repairs = self._solver.repairs and not (self.penalty_W or self.penalty_H)
        self._exact_share = float(100 * np.finfo(self.dtype).eps) ** 2

    def begin(self, start: Start) -> State:
        beta = start.momentum or _FIRST_BETA.get(start.name, 0.3)
        momentum = Momentum(beta if self.settings.accelerate and self._solver.extrapolates else 0.0)
        precision, ahead = Precision.first(self.problem), start.Ht.copy()
        state = State(
            start.Ht, ahead, Loadings(start.first), momentum, parallel_gram(ahead), precision
        )
        return self._with_sound_H(state, None)

    def job(self, state: State) -> UpdateW:
        return UpdateW(
            loadings=state.loadings,
            Ht=state.ahead,
            gram=state.gram,
            half_step=self._half_step(state, state.gram, 0),
            penalty=self.penalty_W,
            pull=self.problem.pull,
            momentum=state.momentum,
            heavy_rows=self.problem.heaviest.rows,
            precision=state.precision,
            rough=self.settings.accelerate and not state.precision.products,
            diagnostics=self.settings.diagnostics,
        )

    def update(self, state: State, sums: Sums) -> tuple[State, Step]:
        problem, cross, gram_W = self.problem, sums.cross, sums.gram
        tie = problem.pull * np.vstack(sums.W) if problem.pull else None
        diagnosis = self._diagnosis(state, sums, cross if tie is None else cross + tie)
        last, Ht, edits, repaired = state.Ht, state.ahead, list[Edit](), state.repairs
        precise = state.precision.grams
        repair = self._repairs and repairs.of_W(problem, gram_W, sums.heavy, cross, Ht, precise)
        if repair:
            last, Ht, gram_W = repair.moving.apply(last), repair.moving.apply(Ht), repair.gram
            edits, repaired = [repair.fixed], repaired + len(repair.fixed.entries)

        product, gram_H = self._improve_H(state, Ht, cross, gram_W, tie)
        share = state.precision.share_of(problem.squares, product, gram_W, gram_H)
        precision = state.precision.after(share, len(Ht))
        if self._repairs and not precision.grams and repairs.needs_float64(problem, sums.gram):
            precision = precision._replace(grams=True)

        scale = method.held_scale(problem, gram_W, gram_H)
        last, Ht = method.scaled(last, scale), method.scaled(Ht, scale)
        objective = share * problem.squares / 2 - (0 if tie is None else inner(tie, Ht))
        objective += method.penalty(problem, sums.column_sums, gram_W, Ht, scale)
        momentum = state.momentum.after(objective)
        if momentum.leap or scale is not None:
            ahead, gram = _beyond(Ht, last, momentum.leap)
        else:
            ahead, gram = Ht.copy(), gram_H
        loadings = state.loadings.next(*edits, *method.scale_edits(scale))
        new = State(Ht, ahead, loadings, momentum, gram, precision)
        step = Step(
            Ht,
            share * problem.squares,
            objective,
            diagnosis,
            gram_W,
            cross=cross if scale is None else None,
            momentum=momentum.beta,
            repairs=repaired,
        )
        return self._with_sound_H(new, (cross, gram_W)), step

    def _half_step(self, state: State, gram: Array, side: int) -> HalfStep:
        turn = 2 * state.loadings.iteration + side
        sweeps = Sweeps(self._sweeps[side], turn % 64 if self.settings.accelerate else None)
        # A block magnifies round-off, which shows once the fit is exact. One column does not.
        size = 1 if state.precision.share < self._exact_share else self.settings.block_size
        return self._solver.prepare(gram, self.dtype, sweeps, size, self.problem.penalties[side])

    def _improve_H(
        self, state: State, Ht: Array, cross: Array, gram_W: Array, tie: Array | None
    ) -> tuple[float, Array]:
        """In place. Return ⟨AᵀW, Hᵀ⟩ and HHᵀ, summed while each slab is in cache."""
        k, dtype = self.settings.fixed, self.dtype
        half_step = self._half_step(state, np.ascontiguousarray(gram_W[k:, k:]), 1)

        def update(rows: slice) -> Any:
            X, target = Ht[rows], cross[rows] if tie is None else cross[rows] + tie[rows]
            if k:
                free = X[:, k:].copy()
                half_step(free, (target[:, k:] - X[:, :k] @ gram_W[:k, k:]).astype(dtype))
                X[:, k:] = free
            else:
                half_step(X, target.astype(dtype, copy=False))
            gram = gram_of(X.astype(np.float64, copy=False) if state.precision.grams else X)
            return inner(cross[rows], X), gram

        return over_slabs(update, Ht.shape)

    def _with_sound_H(self, state: State, products: tuple[Array, Array] | None) -> State:
        repair = self._repairs and repairs.of_H(self.problem, state.ahead, state.gram, products)
        if not repair:
            return state
        return replace(
            state,
            Ht=repair.fixed.apply(state.Ht),
            ahead=repair.fixed.apply(state.ahead),
            gram=repair.gram,
            loadings=replace(state.loadings, edits=(*state.loadings.edits, repair.moving)),
            repairs=len(repair.fixed.entries),
        )

    def _diagnosis(self, state: State, sums: Sums, cross: Array) -> Diagnosis | None:
        if not self.settings.diagnostics:
            return None
        gradient = state.ahead @ sums.gram - cross + self.penalty_H.gradient(state.ahead)
        return stationarity.diagnose(
            sums.violations, state.ahead, gradient, sums.gram, state.gram, self.settings.fixed
        )


def _beyond(Ht: Array, last: Array, beta: float) -> tuple[Array, Array]:
    """The extrapolated point, and its Gram matrix."""
    ahead = np.empty_like(Ht)

    def leap(rows: slice) -> Array:
        ahead[rows] = last[rows]
        extrapolate(Ht[rows], ahead[rows], beta)
        return gram_of(ahead[rows])

    return ahead, over_slabs(leap, Ht.shape)
