"""Multiplicative updates, for any beta divergence and any weights.

The loss cannot be had from Gram matrices, so the history describes the state that the panels saw:
the new W with the H before its update.

With `accelerate`, W takes several steps in each pass, and both factors are extrapolated.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import SparsePanel
from dnmf._engine.partitions import Work
from dnmf._kernels.elementwise import column_sums, extrapolate_by_ratio, inner
from dnmf._losses.divergence import Divergence, Parts, Steps
from dnmf._methods import method, stationarity
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Iterate, Method, Start, Step
from dnmf._methods.momentum import Momentum
from dnmf._solvers.base import gram_of
from dnmf._solvers.mu import rescale
from dnmf._threads import over_slabs, parallel_gram
from dnmf._types import Array

_ACCELERATED_STEPS = 2
_COLD_STEPS = 4
_FIRST_BETA = 0.5


class Sums(NamedTuple):
    parts: Parts
    loss: float
    squared_error: float
    gram: Array  # WᵀW
    sparse_gram: Any  # the part of it from panels whose error leaves out ‖WH‖²
    column_sums: Array
    violations: Any  # with diagnostics


@dataclass(frozen=True)
class UpdateW:
    loadings: Loadings
    steps: Steps
    count: int
    momentum: Momentum
    diagnostics: bool
    name = "update-W"

    @property
    def Ht(self) -> Array:
        return self.steps.Ht

    def __call__(self, work: Work) -> Sums:
        kept, count = self.loadings.recall(work), self.count
        if kept is None:
            first = self.loadings.first and self.loadings.begin(work, work.A.times(self.Ht))
            if first is None:
                first, count = self.steps.flat_start(work.A), _COLD_STEPS
            kept = [first, first.copy()] if self.momentum.beta else [first]
            beta = 0.0
        else:
            beta = self.momentum.beta
            if self.momentum.restarted:
                kept[0][:] = kept[-1]
        self.loadings.store(work, *kept)
        return self.terms(work, kept[0], count, kept[1] if len(kept) > 1 else None, beta)

    def terms(
        self, work: Work, W: Array, count: int = 0, last: Array | None = None, beta: float = 0.0
    ) -> Sums:
        A, steps = work.A, self.steps
        last = W[:0] if last is None else last
        fitted, parts = steps.improve_and_sum(A, W, count, last, beta, work.workspace)
        sums, gram, violations = column_sums(W), gram_of(W), None
        if self.diagnostics:
            gradient = steps.gradients(A, W)[0] + steps.penalty.gradient(W)
            violations = stationarity.violations(W, gradient)
        misfit = steps.loss.misfit(A, fitted, float(sums @ steps.H_sums))
        partial = isinstance(A, SparsePanel) and steps.loss.is_plain_kl
        return Sums(parts, *misfit, gram, gram.copy() if partial else 0 * gram, sums, violations)


class Multiplicative(Method[Iterate]):
    takes_exact_W = True

    @property
    def _loss(self) -> Divergence:
        loss = self.problem.loss
        return Divergence(loss.beta, loss.weighted, bold=self.settings.accelerate)

    def begin(self, start: Start) -> Iterate:
        return Iterate(
            start.Ht,
            start.Ht,
            Loadings(start.first),
            Momentum(_FIRST_BETA * self.settings.accelerate),
        )

    def job(self, state: Iterate) -> UpdateW:
        settings = self.settings
        steps = Steps(self._loss, state.ahead, self.penalty_W)
        count = _ACCELERATED_STEPS if settings.accelerate else 1
        return UpdateW(state.loadings, steps, count, state.momentum, settings.diagnostics)

    def update(self, state: Iterate, sums: Sums) -> tuple[Iterate, Step]:
        problem, used, k = self.problem, state.ahead, self.settings.fixed
        gram_H, power = parallel_gram(used), self._loss.power
        squared_error = sums.squared_error + float(np.vdot(sums.sparse_gram, gram_H))
        objective = sums.loss + method.penalty(problem, sums.column_sums, sums.gram, used)
        momentum, gain = state.momentum.after(objective), sums.parts.gain
        loss = np.broadcast_to(sums.parts.loss.astype(self.dtype, copy=False), used.shape)
        if self.penalty_H:
            loss = loss + self.penalty_H.gradient(used)
        diagnosis = None
        if self.settings.diagnostics:
            diagnosis = stationarity.diagnose(
                sums.violations, used, loss - gain, sums.gram, gram_H, k
            )

        Ht, ahead = np.empty_like(used), np.empty_like(used)

        def update(rows: slice) -> float:
            ahead[rows], Ht[rows] = used[rows], state.Ht[rows]
            rescale(ahead[rows, k:], gain[rows, k:], loss[rows, k:], power)
            further = inner(gain[rows] - loss[rows], ahead[rows] - used[rows]) / 2
            extrapolate_by_ratio(ahead[rows], Ht[rows], momentum.leap)
            ahead[rows, :k] = used[rows, :k]
            return further

        further = over_slabs(update, used.shape)
        scale = method.held_scale(problem, sums.gram, gram_H)
        Ht, ahead = method.scaled(Ht, scale), method.scaled(ahead, scale)
        new = Iterate(Ht, ahead, state.loadings.next(*method.scale_edits(scale)), momentum)
        return new, Step(Ht, squared_error, objective, diagnosis, sums.gram, further=further)
