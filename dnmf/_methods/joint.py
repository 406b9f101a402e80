"""Projected gradient on W and H together, with a line search that costs no pass.

The panels take the projected gradient step D from W, and sum their products with [W, D]. With the
driver's own step E from H, the objective at (W + λD, H + λE) then follows for any λ from small
matrices alone. The panels learn λ with the next pass.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._methods import method, stationarity
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Method, Precision, Start, Step
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.exact import Exact
from dnmf._solvers.gradient import step_length
from dnmf._threads import parallel_gram
from dnmf._types import Array

_ARMIJO = 0.01
_HALVINGS = 40
_PRECISION = Precision(grams=True, products=True)  # the search compares nearly equal sums


class Sums(NamedTuple):
    """The first three are of [W, D]."""

    cross: Any
    gram: Array
    column_sums: Array
    slope: float
    violations: Array


@dataclass(frozen=True)
class StepW:
    loadings: Loadings
    Ht: Array
    gram: Array
    penalty: Penalty
    taken: float
    length: float
    name = "step-W"

    def __call__(self, work: Work) -> Sums:
        cross, kept, penalty = work.A.times(self.Ht), self.loadings.recall(work), self.penalty
        W = (
            np.maximum(kept[0] + self.taken * kept[1], 0)
            if kept
            else self.loadings.begin(work, cross)
        )
        if W is None:
            W = Exact(penalty.fold_gram(self.gram), cross.dtype)(penalty.fold_cross(cross))
        gradient = W @ self.gram - cross + penalty.gradient(W)
        step = (np.maximum(W - self.length * gradient, 0) - W).astype(W.dtype)
        self.loadings.store(work, W, step)
        both = np.hstack([W, step], dtype=np.float64)
        slope, violations = float(np.vdot(gradient, step)), stationarity.violations(W, gradient)
        return Sums(
            TransposedProduct(work.A, both), gram_of(both), both.sum(axis=0), slope, violations
        )


@dataclass(frozen=True)
class State:
    Ht: Array
    gram: Array
    loadings: Loadings
    taken: float = 0.0  # λ of the last pass
    boost: float = 1.0  # the step's length, over a safe one


class JointGradient(Method[State]):
    def begin(self, start: Start) -> State:
        return State(start.Ht, parallel_gram(start.Ht, np.float64), Loadings(start.first))

    def job(self, state: State) -> StepW:
        length = state.boost * step_length(self.penalty_W.fold_gram(state.gram))
        return StepW(state.loadings, state.Ht, state.gram, self.penalty_W, state.taken, length)

    def update(self, state: State, sums: Sums) -> tuple[State, Step]:
        problem, Ht, r, k = self.problem, state.Ht, self.settings.r, self.settings.fixed
        gram_W, length = sums.gram[:r, :r], self.job(state).length
        gradient = Ht @ gram_W - sums.cross[:, :r] + self.penalty_H.gradient(Ht)
        if self.settings.accelerate:  # each factor on its own scale, not both on W's
            length = state.boost * step_length(self.penalty_H.fold_gram(gram_W))
        step = np.maximum(Ht - length * gradient, 0) - Ht
        step[:, :k] = 0
        diagnosis = None
        if self.settings.diagnostics:
            diagnosis = stationarity.diagnose(sums.violations, Ht, gradient, gram_W, state.gram, k)

        both = np.hstack([Ht, step])
        products, gram_both = sums.cross.T @ both, parallel_gram(both)

        def at(taken: float, scale: Array | None = None) -> tuple[float, float, Array, Array]:
            mix = np.vstack([np.eye(r), taken * np.eye(r)])
            new_W, new_H = mix.T @ sums.gram @ mix, mix.T @ gram_both @ mix
            product = float(np.trace(mix.T @ products @ mix))
            error = problem.squares * _PRECISION.share_of(problem.squares, product, new_W, new_H)
            moved = method.scaled(Ht + taken * step, scale)
            penalty = method.penalty(problem, sums.column_sums @ mix, new_W, moved, scale)
            return error / 2 + penalty, error, new_W, new_H

        here, slope = at(0)[0], sums.slope + float(np.vdot(gradient, step))
        trials = (0.5**halvings for halvings in range(_HALVINGS))
        taken = next((t for t in trials if at(t)[0] <= here + _ARMIJO * t * slope), 0.0)
        scale = method.held_scale(problem, *at(taken)[2:])
        objective, squared_error, gram_W, _ = at(taken, scale)
        Ht = method.scaled(np.maximum(Ht + taken * step, 0), scale).astype(self.dtype)
        loadings = state.loadings.next(*method.scale_edits(scale))
        boost = float(np.clip(state.boost * 2 * taken, 1e-6, 1e6))
        new = State(Ht, parallel_gram(Ht, np.float64), loadings, taken, boost)
        return new, Step(Ht, squared_error, objective, diagnosis, gram_W)
