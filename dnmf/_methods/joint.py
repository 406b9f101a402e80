"""Projected gradient on W and H together, with a line search that costs no pass.

The panels take the projected gradient step D from W, and sum their products with [W, D]. With the
driver's own step E from H, the objective at (W + λD, H + λE) then follows for any λ from small
matrices alone. The panels learn λ with the next pass.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Whole
from dnmf._engine.memory import Needs
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._losses.estimate import Estimate
from dnmf._losses.frobenius import LeastSquares
from dnmf._methods import balance, stationarity
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Method, Start, Step
from dnmf._settings import Settings
from dnmf._solvers.base import gram_of
from dnmf._solvers.gradient import step_length
from dnmf._threads import parallel_gram
from dnmf._types import Array


class Sums(NamedTuple):
    """What `StepW` sums over the panels.

    The first three fields are the products of [W, D]: with Aᵀ, with itself, and with ones. They are
    in float64, because the line search compares nearly equal objectives.
    """

    cross: Any
    gram: Array
    column_sums: Array
    slope: float  # ⟨gradient, D⟩, which is W's part of the objective's slope in λ
    gradients: Any  # a `stationarity.Gradients`, if diagnostics are on


@dataclass(frozen=True)
class StepW:
    """The job that moves W by λD from the last pass, and then finds the next direction D."""

    loadings: Loadings
    exact: LeastSquares  # holds H, and solves the rows of W that are not cached
    taken: float  # the λ that the last line search chose
    length: float  # the step length along the gradient, before the projection
    diagnostics: bool
    name = "step-W"

    def __call__(self, work: Work) -> Sums:
        A, exact, kept = work.A, self.exact, self.loadings.recall(work)
        cross = exact.Ht.product(A)
        W = (
            np.maximum(kept[0] + self.taken * kept[1], 0)
            if kept
            else self.loadings.begin(work, exact.Ht)
        )
        W = exact.from_cross(cross) if W is None else W
        gradient = W @ exact.gram - cross + exact.penalty.gradient(W)
        step = (np.maximum(W - self.length * gradient, 0) - W).astype(W.dtype)
        self.loadings.store(work, W, step)
        both, slope = np.hstack([W, step], dtype=np.float64), float(np.vdot(gradient, step))
        gradients = stationarity.gradients(exact, A, W) if self.diagnostics else None
        return Sums(TransposedProduct(A, both), gram_of(both), both.sum(axis=0), slope, gradients)


@dataclass(frozen=True)
class State:
    exact: LeastSquares  # with Hᵀ and its Gram matrix
    loadings: Loadings
    taken: float = 0.0  # the λ that the last line search chose
    boost: float = 1.0  # the step length, as a multiple of the safe one from `step_length`


class JointGradient(Method[State]):
    @staticmethod
    def needs(settings: Settings) -> Needs:
        # The sums have 2r columns in float64, which take the room of 4r in float32.
        return Needs(4 * settings.r, settings.r, whole_for="solver='joint-pg'")

    def begin(self, start: Start) -> State:
        return State(LeastSquares(start.Ht, self.penalty_W), Loadings.starting(start.first))

    def W_step(self, state: State) -> StepW:
        length = state.boost * step_length(self.penalty_W.fold_gram(state.exact.gram))
        return StepW(state.loadings, state.exact, state.taken, length, self.settings.diagnostics)

    def H_step(self, state: State, sums: Sums) -> tuple[State, Step]:
        problem, Ht, r = self.problem, state.exact.Ht[:], self.settings.r
        gram_W, length = sums.gram[:r, :r], self.W_step(state).length
        gradient = Ht @ gram_W - sums.cross[:, :r] + self.penalty_H.gradient(Ht)
        if self.settings.accelerate:  # H then gets a step length of its own, and not that of W
            length = state.boost * step_length(self.penalty_H.fold_gram(gram_W))
        step = np.maximum(Ht - length * gradient, 0) - Ht
        step[:, : self.settings.fixed] = 0
        both = np.hstack([Ht, step])
        products, gram_both = sums.cross.T @ both, parallel_gram(both)

        def at(taken: float) -> tuple[Step, Array, Array]:
            """Return the step at this λ, with its HHᵀ and the sums of W's columns."""
            mix = np.vstack([np.eye(r), taken * np.eye(r)])
            of_W = sums._replace(gram=mix.T @ sums.gram @ mix, column_sums=sums.column_sums @ mix)
            gram_H, moved = mix.T @ gram_both @ mix, np.maximum(Ht + taken * step, 0)
            explained = 2 * np.trace(mix.T @ products @ mix) - np.vdot(of_W.gram, gram_H)
            error = max(problem.squares - float(explained), 0.0)
            objective = error / 2 + self.penalty(of_W, Whole(moved))
            found = Step(
                Estimate(Whole(moved.astype(self.dtype))), error, objective, None, of_W.gram
            )
            return found, gram_H, of_W.column_sums

        here, slope = at(0)[0].objective, sums.slope + float(np.vdot(gradient, step))
        # Armijo's rule: halve λ until the objective falls by 1% of what its slope promises.
        trials = (0.5**halvings for halvings in range(40))
        taken = next((t for t in trials if at(t)[0].objective <= here + 0.01 * t * slope), 0.0)
        found, scale = balance.balanced(problem, *at(taken))
        loadings = state.loadings.next().rescaled(scale)
        # The length doubles after a full step, stays after a half step, and otherwise shrinks.
        boost = float(np.clip(state.boost * 2 * taken, 1e-6, 1e6))
        new = State(LeastSquares(found.estimate.Ht, self.penalty_W), loadings, taken, boost)
        diagnosis = stationarity.diagnose(problem, Estimate(state.exact.Ht), sums.gradients)
        return new, found._replace(diagnosis=diagnosis)
