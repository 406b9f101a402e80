"""Multiplicative updates, for any beta divergence and any weights.

The loss cannot be had from Gram matrices, so the history describes the state that the panels saw:
the new W with the H before its update.

With `accelerate`, both factors are extrapolated, and W takes two steps in each pass while it is
rough. Where components overlap, such steps then lag far behind H. So from there on W takes one
step of Newton's method, which costs a few times as much and keeps it at its optimum.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.memory import Widths
from dnmf._engine.packed import Moments
from dnmf._engine.panels import SparsePanel
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, extrapolate_by_ratio
from dnmf._losses.divergence import Divergence, Newton, Parts, Stepper
from dnmf._methods import stationarity
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Step
from dnmf._methods.momentum import Momentum
from dnmf._settings import Settings
from dnmf._solvers.base import gram_of
from dnmf._threads import over_slabs
from dnmf._types import Array

_ROUGH_PASSES = 20
_AFRESH = 5  # where a row has many minima, it is solved anew this often, as the final W will be


class Sums(NamedTuple):
    parts: Parts
    loss: float
    squared_error: float
    gram: Array  # WᵀW
    sparse_gram: Any  # the part of it from panels whose error leaves out ‖WH‖²
    column_sums: Array
    gradients: Any  # with diagnostics


@dataclass(frozen=True)
class UpdateW:
    loadings: Loadings
    stepper: Stepper
    gram: Array  # HHᵀ
    steps: int  # multiplicative ones; with none, W takes a step of Newton's method
    momentum: Momentum
    diagnostics: bool
    name = "update-W"

    @property
    def Ht(self) -> Array:
        return self.stepper.Ht

    @cached_property
    def exact(self) -> Newton:
        return self.stepper.loss.projection(self.Ht, self.stepper.penalty, self.stepper.whole)

    def holding(self, Ht: Array) -> "UpdateW":
        """The same job with only some rows of its Hᵀ."""
        whole = self.stepper.whole or Moments(self.gram, self.stepper.H_sums)
        return replace(self, stepper=replace(self.stepper, Ht=Ht, whole=whole))

    def __call__(self, work: Work) -> Sums:
        kept = self.loadings.recall(work)
        if (W := kept[0] if kept else self.loadings.begin(work, self.Ht)) is None:
            W = self.exact.rows(work.A, work.workspace)
        elif not self.steps:
            self.exact.improve(work.A, W)
        else:
            return self._stepped(work, W, kept[1:] if kept else [])
        self.loadings.store(work, W)
        return self.terms(work, W)

    def _stepped(self, work: Work, W: Array, before: list[Array]) -> Sums:
        """With momentum, W is an extrapolated point, and `before` holds the one it came from."""
        weight = self.momentum.weight
        last = before[0] if before else W.copy() if weight else W[:0]
        if weight and self.momentum.restarted:
            W[:] = last
        self.loadings.store(work, W, last)
        return self._terms(work, W, self.steps, last, weight if before else 0.0)

    def terms(self, work: Work, W: Array) -> Sums:
        return self._terms(work, W, 0, W[:0], 0.0)

    def _terms(self, work: Work, W: Array, steps: int, last: Array, weight: float) -> Sums:
        A, stepper = work.A, self.stepper
        fitted, parts = stepper.improve_and_sum(A, W, steps, last, weight, work.workspace)
        sums, gram = column_sums(W), gram_of(W)
        misfit = stepper.loss.misfit(A, fitted, float(sums @ stepper.H_sums))
        partial = isinstance(A, SparsePanel) and stepper.loss.is_plain_kl
        gradients = stationarity.gradients(self.exact, A, W) if self.diagnostics else None
        return Sums(parts, *misfit, gram, gram * partial, sums, gradients)


class Multiplicative(Extrapolating):
    @staticmethod
    def widths(settings: Settings) -> Widths:
        return Widths(settings.r * (1 if settings.divergence.sums_zeros_at_once else 2), settings.r)

    @cached_property
    def _loss(self) -> Divergence:
        assert isinstance(self.problem.loss, Divergence)
        return replace(self.problem.loss, bold=self.settings.accelerate)

    def job(self, state: Iterate) -> UpdateW:
        loadings, stepper = state.loadings, Stepper(self._loss, state.ahead, self.penalty_W)
        is_rough = loadings.is_rough and loadings.iteration <= _ROUGH_PASSES
        if (
            self._loss.bold
            and self._loss.has_cusps
            and not is_rough
            and loadings.iteration % _AFRESH == 0
        ):
            loadings = Loadings(iteration=loadings.iteration, is_lost=True)
        steps = 1 if not self.settings.accelerate else 2 if is_rough else 0
        diagnostics = self.settings.diagnostics
        return UpdateW(loadings, stepper, state.gram, steps, state.momentum, diagnostics)

    def improve_H(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        Ht, (gain, loss) = state.ahead, sums.parts
        squared_error = sums.squared_error + float(np.vdot(sums.sparse_gram, state.gram))
        objective = sums.loss + self.penalty(sums, Ht)
        diagnosis = stationarity.diagnose(self.problem, Ht, sums.gradients)

        def update(rows: slice) -> float:
            parts = Parts(gain[rows], loss if loss.ndim == 1 else loss[rows])
            fixed = self.settings.fixed
            return self._loss.rescale(Ht[rows], parts, sums.column_sums, self.penalty_H, fixed)

        further = over_slabs(update, Ht.shape)
        step = Step(Ht, squared_error, objective, diagnosis, sums.gram, state.gram, further=further)
        return replace(state, loadings=state.loadings.next()), step

    def leap(self, new: Array, old: Array, weight: float) -> None:
        """By ratios, which keeps the entries positive."""
        ahead = new.copy()
        extrapolate_by_ratio(ahead, old, weight)
        old[:] = ahead
