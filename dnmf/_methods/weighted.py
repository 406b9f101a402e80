"""Coordinate descent (HALS) on the Frobenius loss with weights or missing entries.

Each row of W, and each column of H, then has a Gram matrix of its own. If the fit shrinks, a prior
adds a quadratic `Pull` to each of these small problems, and `evidence` learns that prior anew after
each pass.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.memory import Needs
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, inner
from dnmf._kernels.weighted import sweep_own_grams
from dnmf._losses.base import Projection
from dnmf._losses.estimate import Estimate
from dnmf._losses.own_grams import ColumnGrams, row_grams, triangle
from dnmf._losses.pulls import Pull, counts_of
from dnmf._losses.shrinkage import Scatter, Shrinkage
from dnmf._methods import evidence, stationarity
from dnmf._methods.alternating import MOST_SWEEPS
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Start, Step, WStep
from dnmf._methods.momentum import Momentum
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty, Sweeps, gram_of
from dnmf._types import Array


@dataclass(frozen=True)
class _HalfStep:
    """Coordinate descent on rows of either factor, each with its own Gram matrix."""

    penalty: Penalty
    ridge: Array  # a tiny L2 penalty for each component; see `Weighted._half_step`
    sweeps: Sweeps
    fixed: int  # the number of leading components that stay as they are

    def __call__(self, X: Array, cross: Array, grams: Array, pull: Pull) -> float:
        """Improve X in place. Return its rows' weighted squared error, minus Σ weights × A²."""
        own, cross = (np.ascontiguousarray(each, grams.dtype) for each in (X, cross))
        order = np.tile(np.arange(self.fixed, X.shape[1]), (self.sweeps.count, 1))
        if self.sweeps.shuffle is not None:
            order = np.random.default_rng(self.sweeps.shuffle).permuted(order, axis=1)
        rule = float(self.penalty.l1), self.penalty.l2 + self.ridge, *pull.terms(X, grams.dtype)
        change = sweep_own_grams(own, cross, grams, order.ravel(), rule)
        X[:] = own
        return change


class Sums(NamedTuple):
    """What the step on W sums over the panels, for the step on H."""

    cross: Any  # (weights ∘ A)ᵀ W
    grams: Any  # Wᵀ diag(weights) W for each column of A, as a lower triangle
    squares: float  # Σ weights × A²
    gram: Array  # WᵀW
    column_sums: Array  # of W
    gradients: Any  # a `stationarity.Gradients`, if diagnostics are on
    scatter: Scatter | None  # of W, if the fit shrinks


@dataclass(frozen=True)
class UpdateW(WStep):
    """The job that updates a panel's rows of W, and sums each column's least squares problem."""

    loadings: Loadings
    Ht: Factor
    shrinkage: Shrinkage | None
    exact: Projection  # solves the rows of W that are not cached
    half_step: _HalfStep
    momentum: Momentum
    is_precise: bool  # whether the sums for H are in float64
    diagnostics: bool

    def __call__(self, work: Work) -> Sums:
        solve = partial(self.exact.rows, work.A, work.workspace)
        improve = partial(self._improve, work)
        return self.terms(work, self.loadings.advance(work, self.Ht, improve, solve, self.momentum))

    def _improve(self, work: Work, W: Array) -> None:
        A, weights = work.A, work.A.of_weights()
        pull = self.shrinkage.on_W(_counts(work)) if self.shrinkage else Pull()
        cross = self.Ht.product(replace(A, values=weights.values * A.values))
        self.half_step(W, cross, row_grams(weights, self.Ht, work.workspace), pull)

    def terms(self, work: Work, W: Array) -> Sums:
        A, weights = work.A, work.A.of_weights()
        gradients = stationarity.gradients(self.exact, A, W) if self.diagnostics else None
        W = W.astype(np.float64, copy=False) if self.is_precise else W
        weighed = weights.values * A.values
        return Sums(
            TransposedProduct(replace(A, values=weighed), W),
            ColumnGrams(weights, W),
            inner(weighed, A.values),
            gram_of(W),
            column_sums(W),
            gradients,
            self.shrinkage and Scatter.of(W, _counts(work), self.shrinkage.W.mean),
        )


def _counts(work: Work) -> Array:
    """Return how much of each row is observed. It is computed once for the panel."""
    return work.workspace.own(work.A, partial(counts_of, work.A))


def _update_H(
    half_step: _HalfStep, pull: Any, rows: slice, X: Array, cross: Array, grams: Array, *own: Any
) -> tuple[float, Array]:
    """Improve some rows of Hᵀ. Return what `half_step` does, and their Gram matrix.

    `pull` and its inputs `own` are from `evidence.pull_on_H`.
    """
    return half_step(X, cross, grams, pull(*own)), gram_of(X)


class Weighted(Extrapolating):
    @staticmethod
    def needs(settings: Settings) -> Needs:
        return Needs(settings.r + triangle(settings.r), settings.r)

    def begin(self, start: Start) -> Iterate:
        shrinkage = start.estimate.shrinkage if self.settings.shrink else None
        if self.settings.shrink and not shrinkage:
            # The user's own start is taken to fit well, and one of ours to explain most of A.
            unexplained = 1e-3 if start.name == "given" else 0.3
            shrinkage = evidence.guessed(self.problem, start.Ht, unexplained)
        return super().begin(replace(start, estimate=Estimate(start.Ht, shrinkage)))

    def _half_step(self, state: Iterate, side: int, squares: Array) -> _HalfStep:
        """Return the solver for W (side 0) or H (side 1).

        `squares` are the squared norms of the other factor's components. If a component is nearly
        zero at a row's observed entries, the row could take any amount of it, and the fit could
        overflow. A ridge at the size of round-off prevents that and changes nothing else.

        Sweeps cost little beside the Gram matrices, so an accelerated fit takes `MOST_SWEEPS`.
        """
        survey, turn = self.problem.survey, 2 * state.loadings.iteration + side
        ridge = squares * (float(np.finfo(self.dtype).eps) ** 2 * survey.weight / survey.observed)
        sweeps = Sweeps(MOST_SWEEPS, turn) if self.settings.accelerate else Sweeps()
        return _HalfStep(self.problem.penalties[side], ridge, sweeps, side * self.settings.fixed)

    def W_step(self, state: Iterate) -> UpdateW:
        return UpdateW(
            state.loadings,
            state.ahead.Ht,
            state.ahead.shrinkage,
            state.ahead.projection(self.problem.loss, self.penalty_W),
            self._half_step(state, 0, state.gram.diagonal()),
            state.momentum,
            state.precision.products,
            self.settings.diagnostics,
        )

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step, Array]:
        problem, shrinkage = self.problem, state.ahead.shrinkage
        diagnosis = stationarity.diagnose(problem, state.ahead, sums.gradients)
        pull, inputs = evidence.pull_on_H(problem, shrinkage)
        update = partial(_update_H, self._half_step(state, 1, sums.gram.diagonal()), pull)
        Ht, (change, gram) = state.ahead.Ht.map(update, sums.cross, sums.grams, *inputs)
        error = problem.squares * state.precision.seen((sums.squares + change) / problem.squares)
        objective = error / 2 + self.penalty(sums, Ht)
        if shrinkage and sums.scatter:
            shrinkage, objective = evidence.learnt(problem, shrinkage, sums.scatter, Ht, error)
            # An update keeps the model's priors in every pass. Only its result gets the new ones.
            if not problem.earlier:
                state = replace(state, ahead=replace(state.ahead, shrinkage=shrinkage))
        step = Step(Estimate(Ht, shrinkage), error, objective, diagnosis, sums.gram)
        return replace(state, loadings=state.loadings.next()), step, gram
