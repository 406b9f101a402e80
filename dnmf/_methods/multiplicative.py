"""Multiplicative updates, for any beta divergence and any weights.

The loss cannot be had from Gram matrices, so the history describes the state that the panels saw:
the new W with the H before its update.

With `accelerate`, W takes two steps in each pass, and both factors are extrapolated.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.memory import Widths
from dnmf._engine.panels import SparsePanel
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, extrapolate_by_ratio
from dnmf._losses.base import Projection
from dnmf._losses.divergence import Divergence, Parts, Stepper
from dnmf._methods import stationarity
from dnmf._methods.extrapolation import Extrapolating, Iterate
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Step
from dnmf._methods.momentum import Momentum
from dnmf._settings import Settings
from dnmf._solvers.base import gram_of
from dnmf._threads import over_slabs
from dnmf._types import Array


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
    steps: int
    momentum: Momentum
    diagnostics: bool
    name = "update-W"

    @property
    def Ht(self) -> Array:
        return self.stepper.Ht

    @cached_property
    def exact(self) -> Projection:
        return self.stepper.loss.projection(self.Ht, self.stepper.penalty)

    def __call__(self, work: Work) -> Sums:
        kept, steps, weight = self.loadings.recall(work), self.steps, self.momentum.weight
        if kept is None:
            W = self.loadings.begin(work, self.Ht)
            if W is None:
                W, steps = self.exact.rows(work.A, work.workspace), 0
            kept, weight = [W, W.copy() if weight else W[:0]], 0.0
        elif self.momentum.restarted and weight:
            kept[0][:] = kept[1]
        self.loadings.store(work, *kept)
        return self._terms(work, kept[0], steps, kept[1], weight)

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
        stepper = Stepper(self._loss, state.ahead, self.penalty_W)
        steps = 2 if self.settings.accelerate else 1
        return UpdateW(state.loadings, stepper, steps, state.momentum, self.settings.diagnostics)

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
