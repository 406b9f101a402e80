"""Alternating half-steps on the Frobenius loss: W on the panels, then H on the driver."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import eye_array

from dnmf._engine.packed import Moments, moments_of
from dnmf._engine.panels import TransposedProduct, as_panel
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._kernels.workspace import Workspace
from dnmf._losses.frobenius import LeastSquares
from dnmf._methods import repairs, stationarity
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step
from dnmf._methods.momentum import Momentum
from dnmf._methods.precision import Precision
from dnmf._methods.problem import Problem
from dnmf._solvers.base import HalfStep, Penalty, Sweeps, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.registry import SOLVERS
from dnmf._threads import over_slabs
from dnmf._types import Array

MOST_SWEEPS = 10


def sweeps_per_product(problem: Problem) -> tuple[int, int]:
    """How many sweeps W and H get in each pass.

    Further sweeps gain less and less, so the count is about √(a pass's cost / a sweep's cost).
    """
    if not problem.settings.accelerate:
        return 1, 1
    costs = [rows * (problem.settings.r + 10) for rows in problem.shape]
    fixed = 2 * (problem.survey.cost + sum(costs))
    for_W, for_H = (min(round(1.1 * math.sqrt(fixed / cost)), MOST_SWEEPS) for cost in costs)
    return for_W, for_H


class Sums(NamedTuple):
    cross: Any  # AᵀW; in a symmetric fit (A + pull I)ᵀ W, which is what H is fitted to
    gram: Array  # WᵀW
    heavy: list[Array]  # W at A's heaviest rows, for a repair
    column_sums: Any  # with a penalty
    tied: Any  # in a symmetric fit: ⟨A Hᵀ, W⟩ at the H before its update
    gradients: Any  # with diagnostics


@dataclass(frozen=True)
class _Tied(TransposedProduct):
    """The term (A + pull I)ᵀ W. With it, W need not go to the driver."""

    rows: slice
    pull: float

    def added_to(self, total: Any, workspace: Workspace) -> Any:
        total, count = super().added_to(total, workspace), len(self.factor)
        if isinstance(total, np.ndarray):
            total[self.rows] += self.pull * self.factor
            return total
        diagonal = self.pull * eye_array(count, self.A.shape[1], k=self.rows.start, format="csr")
        term = TransposedProduct(as_panel(diagonal, self.factor.dtype), self.factor)
        return term.added_to(total, workspace)


@dataclass(frozen=True)
class UpdateW:
    """The pass: A Hᵀ, the half-step on W, and then AᵀW and WᵀW while A is still in cache."""

    loadings: Loadings
    Ht: Array
    gram: Array
    half_step: HalfStep
    penalty: Penalty
    penalized: bool  # on either factor
    pull: float
    momentum: Momentum
    heavy_rows: Array
    precision: Precision
    rough: bool
    diagnostics: bool
    whole: Moments | None = None
    name = "update-W"

    @cached_property
    def _exact(self) -> Exact:
        return Exact(self.penalty.fold_gram(self.gram), self.Ht.dtype, rough=self.rough)

    @cached_property
    def _projection(self) -> LeastSquares:
        return LeastSquares(self.Ht, self.penalty, self.whole)

    def holding(self, Ht: Array) -> "UpdateW":
        """The same job with only some rows of its Hᵀ, and zeros or nothing for the others."""
        needs_moments = self.diagnostics and self.whole is None
        return replace(self, Ht=Ht, whole=moments_of(self.Ht) if needs_moments else self.whole)

    def __call__(self, work: Work) -> Sums:
        return self.from_product(work, work.A.times(self.Ht, work.workspace))

    def from_product(self, work: Work, cross: Array) -> Sums:
        if self.pull:
            plain, cross = cross, cross + self.pull * self.Ht[work.rows]

        def improve(W: Array) -> None:
            self.half_step(W, cross)

        def solve() -> Array:
            return self._exact(self.penalty.fold_cross(cross))

        W = self.loadings.advance(work, self.Ht, improve, solve, self.momentum)
        sums = self.terms(work, W)
        if not self.pull:
            return sums
        tied = _Tied(work.A, sums.cross.factor, work.rows, self.pull)
        return sums._replace(cross=tied, tied=inner(plain, W))

    def terms(self, work: Work, W: Array) -> Sums:
        precise = W.astype(np.float64, copy=False) if self.precision.grams else W
        first, last = self.heavy_rows.searchsorted((work.rows.start, work.rows.stop))
        return Sums(
            cross=TransposedProduct(work.A, precise if self.precision.products else W),
            gram=gram_of(precise),
            heavy=[W[self.heavy_rows[first:last] - work.rows.start]],
            column_sums=column_sums(W) if self.penalized else None,
            tied=None,
            gradients=stationarity.gradients(self._projection, work.A, W)
            if self.diagnostics
            else None,
        )


class Alternating(Extrapolating):
    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._solver, self._sweeps = SOLVERS[self.settings.solver], sweeps_per_product(problem)
        self.extrapolates, self._penalized = self._solver.extrapolates, any(problem.penalties)
        # A repair keeps WH but changes the factors, and so would change a penalty.
        self._repairs = self._solver.repairs and not self._penalized
        self._exact_share = float(100 * np.finfo(self.dtype).eps) ** 2

    def begin(self, start: Start) -> Iterate:
        return self._with_sound_H(super().begin(start), None)

    def job(self, state: Iterate) -> UpdateW:
        return UpdateW(
            loadings=state.loadings,
            Ht=state.ahead,
            gram=state.gram,
            half_step=self._half_step(state, state.gram, 0),
            penalty=self.penalty_W,
            penalized=self._penalized,
            pull=self.problem.pull,
            momentum=state.momentum,
            heavy_rows=self.problem.heaviest.rows,
            precision=state.precision,
            rough=self.settings.accelerate and not state.precision.products,
            diagnostics=self.settings.diagnostics,
        )

    def for_terms(self, job: UpdateW) -> UpdateW:
        return job if job.diagnostics else job.holding(job.Ht[:0])

    def update(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        state, step = super().update(state, sums)
        return self._with_sound_H(state, step), step

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        problem, cross, gram_W = self.problem, sums.cross, sums.gram
        Ht, last, precision, repaired = state.ahead, state.Ht, state.precision, state.repairs
        diagnosis, loadings = (
            stationarity.diagnose(problem, Ht, sums.gradients),
            state.loadings.next(),
        )
        if self._repairs:
            if repair := repairs.of_W(problem, gram_W, sums.heavy, cross, Ht, precision.grams):
                last, Ht, gram_W = repair.moving.apply(last), repair.moving.apply(Ht), repair.gram
                loadings = loadings.edited(repair.fixed)
                repaired += len(repair.fixed.entries)
            if not precision.grams and repairs.needs_float64(problem, sums.gram):
                precision = precision._replace(grams=True)

        product, gram_H = self._sweep_H(state, Ht, cross, gram_W)

        def misfit(product: float, gram_H: Array) -> float:
            return problem.squares - 2 * product + float(np.vdot(gram_W, gram_H))

        def seen(error: float) -> float:
            return problem.squares * precision.seen(error / problem.squares)

        if problem.pull:  # its sums tell the objective at the new H, but the error at the last
            error = seen(misfit(sums.tied, state.gram))
            objective = seen(misfit(product, gram_H) + 2 * self.penalty(sums, Ht)) / 2
        else:
            error = seen(misfit(product, gram_H))
            objective = error / 2 + self.penalty(sums, Ht)
        step = Step(Ht, error, objective, diagnosis, gram_W, gram_H, cross, repairs=repaired)
        return replace(state, Ht=last, loadings=loadings, precision=precision), step

    def _half_step(self, state: Iterate, gram: Array, side: int) -> HalfStep:
        turn = 2 * state.loadings.iteration + side
        sweeps = Sweeps(self._sweeps[side], turn % 64 if self.settings.accelerate else None)
        # A block magnifies round-off, which shows once the fit is exact. One column does not.
        size = 1 if state.precision.share < self._exact_share else self.settings.block_size
        return self._solver.prepare(gram, self.dtype, sweeps, size, self.problem.penalties[side])

    def _sweep_H(
        self, state: Iterate, Ht: Array, cross: Array, gram_W: Array
    ) -> tuple[float, Array]:
        """In place. Return ⟨AᵀW, Hᵀ⟩ and HHᵀ, summed while each slab is in cache."""
        k, dtype = self.settings.fixed, self.dtype
        half_step = self._half_step(state, np.ascontiguousarray(gram_W[k:, k:]), 1)

        def update(rows: slice) -> Any:
            X, target = Ht[rows], cross[rows]
            if k:
                free = X[:, k:].copy()
                half_step(free, (target[:, k:] - X[:, :k] @ gram_W[:k, k:]).astype(dtype))
                X[:, k:] = free
            else:
                half_step(X, target.astype(dtype, copy=False))
            gram = gram_of(X.astype(np.float64, copy=False) if state.precision.grams else X)
            return inner(target, X), gram

        return over_slabs(update, Ht.shape)

    def _with_sound_H(self, state: Iterate, last: Step | None) -> Iterate:
        repair = self._repairs and repairs.of_H(self.problem, state.ahead, state.gram, last)
        if not repair:
            return state
        return replace(
            state,
            Ht=repair.fixed.apply(state.Ht),
            ahead=repair.fixed.apply(state.ahead),
            gram=repair.gram,
            loadings=state.loadings.edited(repair.moving),
            repairs=len(repair.fixed.entries),
        )
