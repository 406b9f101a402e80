"""Projected gradient on W and H together, with a line search that costs no pass.

The panels take the projected gradient step D from W, and sum their products with [W, D]. With the
driver's own step E from H, the objective at (W + λD, H + λE) then follows for any λ from small
matrices alone. The panels learn λ with the next pass.
"""

from dataclasses import dataclass

import numpy as np

from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit import stationarity
from dnmf._fit.loadings import Orders
from dnmf._fit.method import Method, Outcome, Problem, Start, parallel_gram
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.gradient import step_length
from dnmf._types import Array

_ARMIJO = 0.01
_HALVINGS = 40


@dataclass(frozen=True)
class _StepW:
    orders: Orders
    Ht: Array
    gram: Array
    penalty: Penalty
    taken: float  # λ of the last pass
    length: float
    name = "step-W"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        cross, kept = visit.A.times(self.Ht), self.orders.recall(visit)
        W = (
            np.maximum(kept[0] + self.taken * kept[1], 0)
            if kept
            else self.orders.begin(visit, cross)
        )
        if W is None:
            W = Exact(self.penalty.fold_gram(self.gram), cross.dtype)(
                self.penalty.fold_cross(cross)
            )
        gradient = W @ self.gram - cross + self.penalty.gradient(W)
        step = (np.maximum(W - self.length * gradient, 0) - W).astype(W.dtype)
        self.orders.store(visit, W, step)
        both = np.hstack([W, step], dtype=np.float64)  # the search compares nearly equal sums
        visit.A.add_transposed_times(both, sums, "cross")
        sums.add("gram", gram_of(both))
        sums.add("sums", both.sum(axis=0))
        sums.add("slope", float(np.vdot(gradient, step)))
        sums.add("violations", stationarity.violations(W, gradient))


class JointGradient(Method):
    def __init__(self, problem: Problem, start: Start) -> None:
        super().__init__(problem, start)
        self._precise = True
        self._taken, self._boost = 0.0, 1.0

    def step(self) -> Outcome:
        Ht, r = self.Ht, self.settings.r
        gram_H = parallel_gram(Ht, np.float64)
        length = self._boost * step_length(self.penalty_W.fold_gram(gram_H))
        sums = self._run(_StepW(self._orders(), Ht, gram_H, self.penalty_W, self._taken, length))
        gram_W = sums["gram"][:r, :r]
        gradient = Ht @ gram_W - sums["cross"][:, :r] + self.penalty_H.gradient(Ht)
        if self.settings.accelerate:  # each factor on its own scale, not both on W's
            length = self._boost * step_length(self.penalty_H.fold_gram(gram_W))
        step = np.maximum(Ht - length * gradient, 0) - Ht
        diagnosis = None
        if self.settings.diagnostics:
            squares = sums["violations"] + stationarity.violations(Ht, gradient)
            diagnosis = stationarity.diagnosis(squares, gram_W, gram_H)

        both = np.hstack([Ht, step])
        products, gram_both = sums["cross"].T @ both, parallel_gram(both)

        def at(taken: float, scale: Array | None = None) -> tuple[float, float, Array, Array]:
            mix = np.vstack([np.eye(r), taken * np.eye(r)])
            new_W, new_H = mix.T @ sums["gram"] @ mix, mix.T @ gram_both @ mix
            error = self._squared_error(float(np.trace(mix.T @ products @ mix)), new_W, new_H)
            moved = (Ht + taken * step) * (1 if scale is None else scale)
            penalty = self._penalty(sums["sums"] @ mix, new_W, moved, scale)
            return error / 2 + penalty, error, new_W, new_H

        here, slope = at(0)[0], sums["slope"] + float(np.vdot(gradient, step))
        trials = (0.5**halvings for halvings in range(_HALVINGS))
        self._taken = next((t for t in trials if at(t)[0] <= here + _ARMIJO * t * slope), 0.0)
        self._boost = float(np.clip(self._boost * 2 * self._taken, 1e-6, 1e6))
        scale = self._hold_scale(*at(self._taken)[2:])
        objective, squared_error, _, _ = at(self._taken, scale)
        moved = np.maximum(Ht + self._taken * step, 0) * (1 if scale is None else scale)
        self.Ht = moved.astype(self.dtype)
        return self._outcome(squared_error, objective, diagnosis)
