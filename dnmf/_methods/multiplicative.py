"""Multiplicative updates, for any beta divergence and any weights.

The loss cannot be had from Gram matrices, so the history describes the state that the panels saw:
the new W with the H before its update.

With `accelerate`, both factors are extrapolated, and W takes two steps in each of the first passes
from a rough start. Where components overlap, such steps then lag far behind H. So from there on W
takes one step of Newton's method, which costs a few times as much and keeps it at its optimum.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.memory import Needs
from dnmf._engine.panels import SparsePanel, TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, extrapolate_by_ratio
from dnmf._losses.divergence import Divergence, Newton, Parts, Stepper
from dnmf._losses.estimate import Estimate
from dnmf._methods import stationarity
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Step, WStep
from dnmf._methods.momentum import Momentum
from dnmf._settings import Settings
from dnmf._solvers.base import Penalty, gram_of
from dnmf._types import Array


class Sums(NamedTuple):
    """What the step on W sums over the panels, for the step on H."""

    parts: Parts  # of H's gradient; under plain KL, `column_sums` replace the second part
    loss: float
    squared_error: float
    gram: Array  # WᵀW
    sparse_gram: Any  # WᵀW of the panels whose `squared_error` still lacks the term ‖WH‖²
    column_sums: Array  # of W
    gradients: Any  # a `stationarity.Gradients`, if diagnostics are on


@dataclass(frozen=True)
class UpdateW(WStep):
    """The job that updates a panel's rows of W, and sums the two parts of H's gradient."""

    loadings: Loadings
    Ht: Factor
    stepper: Stepper
    steps: int  # how many multiplicative steps W takes; 0 means one step of Newton's method
    momentum: Momentum
    diagnostics: bool

    def __call__(self, work: Work) -> Sums:
        kept = self.loadings.recall(work)
        W = kept[0] if kept else self.loadings.begin(work, self.Ht)
        if W is None or not self.steps:
            W, fitted = (x.astype(self.Ht.dtype) for x in Newton(self.stepper).improved(work.A, W))
            self.loadings.store(work, W)
            return self._terms(work, W, fitted)
        # With momentum, W is an extrapolated point and `last` is the iterate that it came from. An
        # empty `last` tells the stepper not to extrapolate.
        weight, has_last = self.momentum.weight, bool(kept and kept[1:])
        last = kept[1] if kept and has_last else W.copy() if weight else W[:0]
        if weight and self.momentum.restarted:
            W[:] = last
        self.loadings.store(work, W, last)
        fitted = self.stepper.improve(work.A, W, self.steps, last, weight * has_last)
        return self._terms(work, W, fitted)

    def terms(self, work: Work, W: Array) -> Sums:
        return self._terms(work, W, self.Ht.fitted(work.A, W))

    def _terms(self, work: Work, W: Array, fitted: Array) -> Sums:
        A, loss, sums, gram = work.A, self.stepper.loss, column_sums(W), gram_of(W)
        gain, other = (
            None if part is None else TransposedProduct(replace(A, values=part), W)
            for part in loss.factors(A, fitted)
        )
        misfit = loss.misfit(A, fitted, float(sums @ self.stepper.H_sums))
        is_partial = isinstance(A, SparsePanel) and loss.is_plain_kl
        gradients = stationarity.gradients(Newton(self.stepper), A, W) if self.diagnostics else None
        return Sums(Parts(gain, other), *misfit, gram, gram * is_partial, sums, gradients)


def _update_H(
    loss: Divergence,
    W_sums: Array,
    penalty: Penalty,
    fixed: int,
    rows: slice,
    X: Array,
    *parts: Any,
) -> float:
    """Take a multiplicative step on some rows of Hᵀ. Return its estimated gain in the objective."""
    gain, other = parts
    return loss.rescale(X, Parts(gain, W_sums if other is None else other), W_sums, penalty, fixed)


def _leap_by_ratio(new: Array, old: Array, weight: float) -> None:
    """Overwrite `old` with about new × (new / old)^weight, which keeps the entries positive."""
    ahead = new.copy()
    extrapolate_by_ratio(ahead, old, weight)
    old[:] = ahead


class Multiplicative(Extrapolating):
    leap = staticmethod(_leap_by_ratio)

    @staticmethod
    def needs(settings: Settings) -> Needs:
        """Return the memory needs, with one sum for each part of H's gradient that is a matrix.

        The needs are not strict. A partition that is run again may give sums of a slightly
        different W, but that does no harm, since the objective is not computed from them.
        """
        parts = 1 if settings.divergence.sums_zeros_at_once else 2
        return Needs(parts * settings.r, settings.r, is_strict=False)

    @cached_property
    def _loss(self) -> Divergence:
        assert isinstance(self.problem.loss, Divergence)
        return replace(self.problem.loss, bold=self.settings.accelerate)

    def W_step(self, state: Iterate) -> UpdateW:
        loadings, loss, Ht = state.loadings, self._loss, state.ahead.Ht
        # A guessed W gets 20 passes of the cheaper multiplicative steps before any of Newton's.
        is_rough = loadings.is_rough and loadings.iteration <= 20
        # Where a row has many local minima, every fifth pass solves W from scratch. The final W is
        # solved that way, so H must suit it.
        if loss.bold and loss.has_cusps and not is_rough and loadings.iteration % 5 == 0:
            loadings = Loadings(iteration=loadings.iteration, is_lost=True)
        steps = 1 if not self.settings.accelerate else 2 if is_rough else 0
        stepper = Stepper(loss, Ht, self.penalty_W, Ht.sums)
        return UpdateW(loadings, Ht, stepper, steps, state.momentum, self.settings.diagnostics)

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step, Array]:
        squared_error = sums.squared_error + float(np.vdot(sums.sparse_gram, state.gram))
        objective = sums.loss + self.penalty(sums, state.ahead.Ht)
        diagnosis = stationarity.diagnose(self.problem, state.ahead, sums.gradients)
        rule = self._loss, sums.column_sums, self.penalty_H, self.settings.fixed
        Ht, further = state.ahead.Ht.map(partial(_update_H, *rule), *sums.parts)
        step = Step(Estimate(Ht), squared_error, objective, diagnosis, sums.gram, further=further)
        return replace(state, loadings=state.loadings.next()), step, state.gram
