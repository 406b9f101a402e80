"""Alternating half-steps on the Frobenius loss: W on the panels, then H on the driver."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit import stationarity
from dnmf._fit.loadings import Orders
from dnmf._fit.method import Method, Outcome, Problem, Start, parallel_gram
from dnmf._fit.momentum import Momentum
from dnmf._fit.records import Diagnosis
from dnmf._fit.repairs import Repairer
from dnmf._fit.survey import within
from dnmf._kernels.elementwise import extrapolate, inner
from dnmf._solvers.base import Penalty, Step, Sweeps, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.registry import SOLVERS
from dnmf._threads import over_slabs
from dnmf._types import Array

_MAX_SWEEPS = 10


def sweeps_per_product(problem: Problem) -> tuple[int, int]:
    """For W and for H. Gains fall off quickly, so the count grows as the cost ratio's root."""
    if not problem.settings.accelerate:
        return 1, 1
    costs = [rows * (problem.settings.r + 10) for rows in problem.engine.shape]
    fixed = 2 * (problem.survey.cost + sum(costs))
    for_W, for_H = (min(round(1.1 * math.sqrt(fixed / cost)), _MAX_SWEEPS) for cost in costs)
    return for_W, for_H


@dataclass(frozen=True)
class UpdateW:
    """The pass: A Hᵀ, the half-step on W, and then AᵀW and WᵀW while A is still in cache."""

    orders: Orders
    Ht: Array
    gram: Array
    step: Step
    penalty: Penalty
    pull: float
    beta: float
    restart: bool
    watched: Array  # rows of W that the driver wants to see
    precise: bool
    rough: bool
    diagnostics: bool
    name = "update-W"

    @cached_property
    def _exact(self) -> Exact:
        return Exact(self.penalty.fold_gram(self.gram), self.Ht.dtype, rough=self.rough)

    def __call__(self, visit: Visit, sums: Sums) -> None:
        cross = visit.A.times(self.Ht, sums.workspace)
        if self.pull:
            cross += self.pull * self.Ht[visit.rows]
        W = self._improved(visit, cross)
        summed = W.astype(np.float64, copy=False) if self.precise else W
        visit.A.add_transposed_times(summed, sums, "cross")
        sums.add("gram", gram_of(summed))
        sums.keep("watched", visit.rows.start, W[within(self.watched, visit.rows)])
        if self.penalty:
            sums.add("sums", W.sum(axis=0, dtype=np.float64))
        if self.pull:
            sums.keep("W", visit.rows.start, W)
        if self.diagnostics:
            gradient = W @ self.gram - cross + self.penalty.gradient(W)
            sums.add("violations", stationarity.violations(W, gradient))

    def _improved(self, visit: Visit, cross: Array) -> Array:
        """The panel keeps its last solution and, with momentum, the point beyond it."""
        kept = self.orders.recall(visit)
        if kept is None:
            W = self.orders.begin(visit, cross)
            if W is None:
                W = self._exact(self.penalty.fold_cross(cross))
            else:
                self.step(W, cross)
            self.orders.store(visit, W)
            return W
        last, ahead = kept[0], kept[-1]
        if not self.beta:
            self.step(last, cross)
            self.orders.store(visit, last)
            return last
        solved = last.copy() if self.restart or ahead is last else ahead
        self.step(solved, cross)
        extrapolate(solved, last, self.beta)
        self.orders.store(visit, solved, last)
        return last


class Alternating(Method):
    def __init__(self, problem: Problem, start: Start) -> None:
        super().__init__(problem, start)
        self._solver = SOLVERS[self.settings.solver]
        self._sweeps = sweeps_per_product(problem)
        extrapolates = self.settings.accelerate and self._solver.extrapolates
        self._momentum = Momentum(extrapolates, start.name == "random")
        # A merge would change the penalty, and so would a new unit vector.
        repairs = self._solver.repairs and not (self.penalty_W or self.penalty_H)
        self._repairer = Repairer(problem) if repairs else None
        self._ahead = start.Ht.copy()  # where the next pass starts from
        self._gram = parallel_gram(self._ahead)

    def step(self) -> Outcome:
        self._repair_H()
        sums = self._run(self._job())
        cross, gram_W = sums["cross"], sums["gram"]
        tie = self.problem.pull * np.vstack(sums.in_order("W")) if self.problem.pull else None
        diagnosis = self._diagnose(sums, cross if tie is None else cross + tie)
        precise = self._precise
        gram_W = self._repair_W(sums, cross, gram_W)
        Ht = self._ahead
        product, gram_H = self._update_H(cross, gram_W, tie, precise)
        squared_error = self._squared_error(product, gram_W, gram_H)
        if self._repairer:
            self._repairer.observe(cross, gram_W)
            self._precise |= self._repairer.in_doubt

        scale = self._hold_scale(gram_W, gram_H)
        if scale is not None:
            Ht, self.Ht = Ht * scale.astype(self.dtype), self.Ht * scale.astype(self.dtype)
            gram_H = gram_H * scale * scale[:, None]
        objective = squared_error / 2 - (0 if tie is None else inner(tie, Ht))
        objective += self._penalty(sums["sums"] if self.penalty_W else 0, gram_W, Ht, scale)
        self._advance(Ht, gram_H, self._momentum.judge(objective))
        return self._outcome(squared_error, objective, diagnosis)

    def _prepare(self, gram: Array, side: int) -> Step:
        shuffle = (2 * self._iteration + side) % 64 if self.settings.accelerate else None
        sweeps, penalty = (
            Sweeps(self._sweeps[side], shuffle),
            (self.penalty_W, self.penalty_H)[side],
        )
        # A block magnifies round-off, which shows once the fit is exact. One column does not.
        exact = self._last_share < (100 * np.finfo(self.dtype).eps) ** 2
        size = 1 if exact else self.settings.block_size
        return self._solver.prepare(gram, self.dtype, sweeps, size, penalty)

    def _job(self) -> UpdateW:
        return UpdateW(
            orders=self._orders(),
            Ht=self._ahead,
            gram=self._gram,
            step=self._prepare(self._gram, 0),
            penalty=self.penalty_W,
            pull=self.problem.pull,
            beta=self._momentum.beta,
            restart=self._momentum.restarted,
            watched=self.problem.survey.heavy_rows,
            precise=self._precise,
            rough=self.settings.accelerate and not self._precise,
            diagnostics=self.settings.diagnostics,
        )

    def _update_H(
        self, cross: Array, gram_W: Array, tie: Array | None, precise: bool
    ) -> tuple[float, Array]:
        """Improve `_ahead` in place. Return ⟨AᵀW, Hᵀ⟩ and HHᵀ, summed while each slab is warm."""
        step, Ht = self._prepare(gram_W, 1), self._ahead
        r = self.settings.r

        def update(rows: slice) -> Any:
            target = cross[rows] if tie is None else cross[rows] + tie[rows]
            step(Ht[rows], target.astype(self.dtype, copy=False))
            gram = gram_of(Ht[rows].astype(np.float64, copy=False) if precise else Ht[rows])
            return np.append(gram, inner(cross[rows], Ht[rows]))

        totals = over_slabs(update, Ht.shape)
        return float(totals[-1]), totals[:-1].reshape(r, r)

    def _advance(self, Ht: Array, gram: Array, beta: float) -> None:
        """Take Ht as the new iterate, and step beyond it for the next pass."""
        last, self.Ht = self.Ht, Ht
        if not beta:
            self._ahead, self._gram = Ht.copy(), gram
            return
        self._ahead = ahead = np.empty_like(Ht)

        def leap(rows: slice) -> Array:
            ahead[rows] = last[rows]
            extrapolate(Ht[rows], ahead[rows], beta)
            return gram_of(ahead[rows])

        self._gram = over_slabs(leap, Ht.shape)

    def _repair_H(self) -> None:
        if self._repairer and (repair := self._repairer.of_H(self._ahead, self._gram)):
            self._ahead, self.Ht = repair.fixed.apply(self._ahead), repair.fixed.apply(self.Ht)
            self._gram = repair.gram
            self._edits.append(repair.moving)
            self.repairs += len(repair.fixed.entries)

    def _repair_W(self, sums: Sums, cross: Array, gram: Array) -> Array:
        if self._repairer and (repair := self._repairer.of_W(sums, cross, self._ahead)):
            self._ahead, self.Ht = repair.moving.apply(self._ahead), repair.moving.apply(self.Ht)
            self._edits.append(repair.fixed)
            self.repairs += len(repair.fixed.entries)
            return repair.gram
        return gram

    def _diagnose(self, sums: Sums, cross: Array) -> Diagnosis | None:
        if not self.settings.diagnostics:
            return None
        Ht = self._ahead
        gradient = Ht @ sums["gram"] - cross + self.penalty_H.gradient(Ht)
        squares = sums["violations"] + stationarity.violations(Ht, gradient)
        return stationarity.diagnosis(squares, sums["gram"], self._gram)
