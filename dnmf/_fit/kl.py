"""Multiplicative updates for the Kullback-Leibler loss.

The divergence cannot be had from Gram matrices, so a record describes the state that the panels
saw: the new W with the H before its update. The H that the step leaves is at least as good.
"""

from dataclasses import dataclass

import numpy as np

from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit import stationarity
from dnmf._fit.loadings import Orders
from dnmf._fit.method import Method, Outcome, parallel_gram
from dnmf._fit.projection import kl_divergence, kl_floor, kl_rows
from dnmf._kernels.elementwise import inner
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.mu import kl_step
from dnmf._types import Array

_ACCELERATED_STEPS = 2
_COLD_STEPS = 30


@dataclass(frozen=True)
class _UpdateW:
    orders: Orders
    Ht: Array
    H_sums: Array
    penalty: Penalty
    steps: int
    precise: bool
    diagnostics: bool
    name = "update-W"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        A, Ht, floor = visit.A, self.Ht, kl_floor(self.Ht.dtype)
        cross = A.times(Ht.astype(np.float64, copy=False) if self.precise else Ht)
        kept = self.orders.recall(visit)
        W = kept[0] if kept else self.orders.begin(visit, cross.astype(Ht.dtype, copy=False))
        if W is None:
            W = kl_rows(A, Ht, self.H_sums, self.penalty, _COLD_STEPS)
        for _ in range(self.steps):
            kl_step(W, A.over_product(W, Ht, floor).times(Ht), self.H_sums, self.penalty)
        self.orders.store(visit, W)

        quotient = A.over_product(W, Ht, floor)
        quotient.add_transposed_times(W, sums, "gain")
        sums.add("sums", W.sum(axis=0, dtype=np.float64))
        sums.add("divergence", kl_divergence(A, quotient, W, self.H_sums))
        sums.add("inner", inner(cross, W))
        sums.add("gram", gram_of(W.astype(cross.dtype, copy=False)))
        if self.diagnostics:
            gradient = self.H_sums - quotient.times(Ht) + self.penalty.gradient(W)
            sums.add("violations", stationarity.violations(W, gradient))


class KullbackLeibler(Method):
    def step(self) -> Outcome:
        Ht, settings = self.Ht, self.settings
        steps = _ACCELERATED_STEPS if settings.accelerate else 1
        H_sums = Ht.sum(axis=0, dtype=np.float64)
        job = _UpdateW(
            self._orders(), Ht, H_sums, self.penalty_W, steps, self._precise, settings.diagnostics
        )
        sums = self._run(job)
        gram_W, gram_H = sums["gram"], parallel_gram(Ht, np.float64 if job.precise else None)
        squared_error = self._squared_error(sums["inner"], gram_W, gram_H)
        objective = sums["divergence"] + self._penalty(sums["sums"], gram_W, Ht, None)
        diagnosis = None
        if settings.diagnostics:
            gradient = sums["sums"] - sums["gain"] + self.penalty_H.gradient(Ht)
            squares = sums["violations"] + stationarity.violations(Ht, gradient)
            diagnosis = stationarity.diagnosis(squares, gram_W, gram_H)

        Ht = Ht.copy()
        kl_step(Ht, sums["gain"], sums["sums"], self.penalty_H)
        scale = self._hold_scale(gram_W, gram_H)
        self.Ht = Ht if scale is None else Ht * scale.astype(self.dtype)
        return self._outcome(squared_error, objective, diagnosis)
