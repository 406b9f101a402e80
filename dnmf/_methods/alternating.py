"""Alternating updates of W and H under the Frobenius loss, by any solver in `_solvers.registry`.

A *half-step* improves one factor while the other stays constant. A *sweep* is one round of updates
over all of that factor's components.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dnmf import _blocks
from dnmf._engine.factor import Factor
from dnmf._engine.panels import TransposedProduct, diagonal
from dnmf._engine.partitions import Work
from dnmf._engine.together import SharesProducts
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._losses.estimate import Estimate
from dnmf._losses.frobenius import LeastSquares
from dnmf._methods import repairs, stationarity
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step, WStep
from dnmf._methods.momentum import Momentum
from dnmf._methods.precision import Precision
from dnmf._methods.problem import Problem
from dnmf._solvers.base import HalfStep, Penalty, Sweeps, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.registry import SOLVERS
from dnmf._types import Array

MOST_SWEEPS = 10  # the most sweeps over a factor in one pass


def sweeps_per_product(problem: Problem) -> tuple[int, int]:
    """Return how many sweeps W and H get in each pass.

    Further sweeps gain less and less, so the count is about √(a pass's cost / a sweep's cost).
    """
    if not problem.settings.accelerate:
        return 1, 1
    # A sweep's cost for a row grows with r, plus an overhead that counts as ten components.
    costs = [rows * (problem.settings.r + 10) for rows in problem.shape]
    fixed = 2 * (problem.survey.cost + sum(costs))
    for_W, for_H = (min(round(1.1 * math.sqrt(fixed / cost)), MOST_SWEEPS) for cost in costs)
    return for_W, for_H


class Sums(NamedTuple):
    """What the step on W sums over the panels, for the step on H."""

    cross: Any  # AᵀW. In a symmetric fit it is (A + pull I)ᵀ W, which is what H is fitted to
    gram: Array  # WᵀW
    heavy: list[Array]  # the rows of W at A's heaviest rows, which a repair needs
    column_sums: Any  # of W, if either factor has a penalty
    tied: Any  # ⟨A Hᵀ, W⟩ with the H before its update, which gives a symmetric fit's error
    gradients: Any  # a `stationarity.Gradients`, if diagnostics are on


@dataclass(frozen=True)
class _Tied(TransposedProduct):
    """A panel's term of (A + pull I)ᵀ W, for a symmetric fit.

    The penalty ½ pull ‖W − Hᵀ‖² adds pull × W to the right-hand side of H's problem. Summing that
    together with AᵀW spares sending W to the driver.
    """

    rows: slice
    pull: float

    def parts(self) -> tuple[TransposedProduct, ...]:
        pulls = diagonal(self.rows, self.A.shape[1], self.pull, self.factor.dtype)
        return TransposedProduct(self.A, self.factor), TransposedProduct(pulls, self.factor)


@dataclass(frozen=True)
class UpdateW(WStep, SharesProducts):
    """The job that updates a panel's rows of W.

    It computes A Hᵀ, takes the half-step, and then sums AᵀW and WᵀW while A is still in cache.
    """

    loadings: Loadings
    Ht: Factor
    gram: Array  # HHᵀ
    half_step: HalfStep
    penalty: Penalty  # on W
    is_penalized: bool  # whether either factor has a penalty
    pull: float  # as in `Problem`
    momentum: Momentum
    heavy_rows: Array  # the sorted numbers of A's heaviest rows
    precision: Precision
    is_rough: bool  # whether rows of W that are not cached may be solved to a loose tolerance
    for_gradients: LeastSquares | None  # computes the gradients, if diagnostics are on

    @cached_property
    def _exact(self) -> Exact:
        return Exact(self.penalty.fold_gram(self.gram), self.Ht.dtype, rough=self.is_rough)

    def __call__(self, work: Work) -> Sums:
        return self.from_product(work, self.Ht.product(work.A, work.workspace))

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
            column_sums=column_sums(W) if self.is_penalized else None,
            tied=None,
            gradients=self.for_gradients and stationarity.gradients(self.for_gradients, work.A, W),
        )


def _widening(half_step: HalfStep, exact: Exact, penalty: Penalty, X: Array, cross: Array) -> None:
    """Take a half-step, but first solve the rows of Hᵀ that are still all zeros.

    Those are the columns that a sample lacked. Where components overlap, as in a video, a few
    sweeps from zero would leave them far from their optimum.
    """
    if len(blank := np.flatnonzero(~X.any(axis=1))):
        X[blank] = exact(penalty.fold_cross(cross[blank]))
    half_step(X, cross)


@dataclass(frozen=True)
class _UpdateH:
    """The half-step on some rows X of Hᵀ, in place.

    A call returns those rows' terms of ⟨AᵀW, Hᵀ⟩ and of HHᵀ, from which the error follows. Its
    `replacements` are the new columns of AᵀW for the `repaired` components.
    """

    half_step: HalfStep  # for the components that are not fixed
    gram_W: Array
    fixed: int  # the number of leading components that must not change
    is_precise: bool  # whether the Gram matrix is to be summed in float64
    repaired: list[int]  # the components whose columns of AᵀW a repair of W has replaced

    def __call__(self, rows: slice, X: Array, cross: Array, replacements: Any) -> Any:
        if self.repaired:
            cross = cross.copy()
            cross[:, self.repaired] = _blocks.dense(replacements)
        if k := self.fixed:
            free = X[:, k:].copy()
            self.half_step(free, (cross[:, k:] - X[:, :k] @ self.gram_W[:k, k:]).astype(X.dtype))
            X[:, k:] = free
        else:
            self.half_step(X, cross.astype(X.dtype, copy=False))
        return inner(cross, X), gram_of(X.astype(np.float64, copy=False) if self.is_precise else X)


class Alternating(Extrapolating):
    """Alternating nonnegative least squares, for the Frobenius loss without weights."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._solver, self._sweeps = SOLVERS[self.settings.solver], sweeps_per_product(problem)
        self.extrapolates, self._is_penalized = self._solver.extrapolates, any(problem.penalties)
        self._widens = False  # whether the first step on H is a `_widening`
        # A repair keeps WH but changes the factors, and so would change a penalty.
        self._repairs = self._solver.repairs and not self._is_penalized

    def begin(self, start: Start) -> Iterate:
        # In a matrix as sparse as a corpus, components hardly overlap, and sweeps do as well.
        is_full = self.problem.survey.nonzeros > math.prod(self.problem.shape) / 10
        self._widens = start.name == "sample" and self.settings.accelerate and is_full
        return self._with_sound_H(super().begin(start), None)

    def W_step(self, state: Iterate) -> UpdateW:
        Ht = state.ahead.Ht
        return UpdateW(
            loadings=state.loadings,
            Ht=Ht,
            gram=state.gram,
            half_step=self._half_step(state, state.gram, side=0),
            penalty=self.penalty_W,
            is_penalized=self._is_penalized,
            pull=self.problem.pull,
            momentum=state.momentum,
            heavy_rows=self.problem.heaviest.rows,
            precision=state.precision,
            is_rough=self.settings.accelerate and not state.precision.products,
            for_gradients=LeastSquares(Ht, self.penalty_W) if self.settings.diagnostics else None,
        )

    def H_step(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        state, step = super().H_step(state, sums)
        return self._with_sound_H(state, step), step

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step, Array]:
        problem, Ht, gram_W, k = self.problem, state.ahead.Ht, sums.gram, self.settings.fixed
        diagnosis = stationarity.diagnose(problem, state.ahead, sums.gradients)
        repaired, replacements = list[int](), None
        precision, loadings = state.precision, state.loadings.next()
        if self._repairs and (repair := repairs.of_W(problem, gram_W, sums.heavy, Ht, precision)):
            last, Ht = (repairs.edited(each, repair.moving) for each in (state.Ht, Ht))
            state, loadings = replace(state, Ht=last), loadings.edited(repair.fixed)
            gram_W, (repaired, replacements) = repair.gram, repairs.new_cross(problem, repair)
        half_step = self._half_step(state, free := np.ascontiguousarray(gram_W[k:, k:]), side=1)
        if self._widens and state.loadings.iteration == 1:
            exact = Exact(self.penalty_H.fold_gram(free), self.dtype, rough=True)
            half_step = partial(_widening, half_step, exact, self.penalty_H)
        update = _UpdateH(half_step, gram_W, k, precision.grams, repaired)
        Ht, (product, gram_H) = Ht.map(update, sums.cross, replacements)
        if self._repairs and not precision.grams and repairs.needs_float64(problem, sums.gram):
            precision = precision._replace(grams=True)

        def misfit(product: float, gram_H: Array, extra: float = 0.0) -> float:
            """Return ‖A − WH‖² + `extra`, but no less than the sums' precision can resolve."""
            error = problem.squares - 2 * product + float(np.vdot(gram_W, gram_H)) + extra
            return problem.squares * precision.seen(error / problem.squares)

        # The sums give the objective at the new H, but the error only at the old one.
        if problem.pull:
            error = misfit(sums.tied, state.gram)
            objective = misfit(product, gram_H, 2 * self.penalty(sums, Ht)) / 2
        else:
            error = misfit(product, gram_H)
            objective = error / 2 + self.penalty(sums, Ht)
        # After a repair of W, the pass's AᵀW no longer tells the residuals.
        worst = (
            None if repaired else partial(repairs.worst_columns, problem, Ht, sums.cross, gram_W)
        )
        count = state.repairs + len(repaired)
        step = Step(Estimate(Ht), error, objective, diagnosis, gram_W, worst, repairs=count)
        return replace(state, loadings=loadings, precision=precision), step, gram_H

    def _half_step(self, state: Iterate, gram: Array, side: int) -> HalfStep:
        """Return the solver for W (side 0) or H (side 1), given the other's Gram matrix."""
        turn = 2 * state.loadings.iteration + side
        # The shuffle's seed repeats after 64 turns, so that the solver's cached orders are reused.
        sweeps = Sweeps(self._sweeps[side], turn % 64 if self.settings.accelerate else None)
        # Solving several components at once magnifies round-off, which shows when the relative
        # error is within 100 times the machine epsilon. From there on they are solved one by one.
        is_exact = state.precision.share < float(100 * np.finfo(self.dtype).eps) ** 2
        size = 1 if is_exact else self.settings.block_size
        return self._solver.prepare(gram, self.dtype, sweeps, size, self.problem.penalties[side])

    def _with_sound_H(self, state: Iterate, last: Step | None) -> Iterate:
        """Return the state with any linearly dependent components of H repaired.

        The next step on W needs this, since it inverts small blocks of HHᵀ.
        """
        repair = self._repairs and repairs.of_H(self.problem, state.ahead.Ht, state.gram, last)
        if not repair:
            return state
        # `repair.fixed` edits the factor that is repaired. `repair.moving` makes up for that in W.
        return replace(
            state,
            Ht=repairs.edited(state.Ht, repair.fixed),
            ahead=Estimate(repairs.edited(state.ahead.Ht, repair.fixed)),
            gram=repair.gram,
            loadings=state.loadings.edited(repair.moving),
            repairs=len(repair.fixed.entries),
        )
