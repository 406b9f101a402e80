"""What the methods that take turns on W and H share: balance, momentum, and a way back."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._kernels.elementwise import extrapolate
from dnmf._losses.shrinkage import Shrinkage
from dnmf._methods import balance
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Method, Start, Step
from dnmf._methods.momentum import Momentum
from dnmf._methods.precision import Precision
from dnmf._solvers.base import gram_of
from dnmf._threads import over_slabs, parallel_gram
from dnmf._types import Array

_WRECK = 1.05  # a pass whose level is this many times the best one has gone wrong


@dataclass(frozen=True)
class Iterate:
    Ht: Array  # the last iterate
    ahead: Array  # where the next pass starts from
    gram: Array  # of `ahead`
    loadings: Loadings
    momentum: Momentum
    precision: Precision
    best: tuple[float, Array]  # the lowest level so far, and its Hᵀ
    repairs: int = 0  # not yet reported
    shrinkage: Shrinkage | None = None


class Extrapolating(Method[Iterate]):
    """A subclass supplies the two updates: its `job` for W, and `improve_H`.

    The job has `Ht`, and `terms(work, W)`, its sums for a W that comes from elsewhere.
    """

    extrapolates = True

    @abstractmethod
    def improve_H(self, state: Iterate, sums: Any) -> tuple[Iterate, Step]:
        """It may overwrite `state.ahead`. The state that it returns has the next `loadings`."""

    def for_terms(self, job: Any) -> Any:
        """The job without what its `terms` do not need, since it is sent to every worker."""
        return job

    def begin(self, start: Start) -> Iterate:
        Ht, bold = start.Ht, self.settings.accelerate and self.extrapolates
        return Iterate(
            Ht,
            Ht.copy(),
            parallel_gram(Ht),
            Loadings.starting(start.first),
            Momentum(start.momentum if bold else 0.0),
            Precision.first(self.problem, Ht.shape[1]),
            (np.inf, Ht),
            shrinkage=start.shrinkage,
        )

    def update(self, state: Iterate, sums: Any) -> tuple[Iterate, Step]:
        state, step = self.improve_H(state, sums)
        step, scale = balance.balanced(self.problem, step, sums.column_sums)
        level, (lowest, best) = self.problem.level(step.objective), state.best
        if state.momentum.weight and level > _WRECK * max(lowest, 1e-2):
            # A leap can wipe out components, which no later pass brings back.
            return self.begin(Start("given", best, shrinkage=state.shrinkage)), step
        momentum = state.momentum.after(step.objective)
        ahead, gram = self._beyond(step, balance.scaled(state.Ht, scale), momentum.leap)
        return Iterate(
            step.Ht,
            ahead,
            gram,
            state.loadings.edited(*balance.edits(scale)),
            momentum,
            state.precision.after(step.squared_error / self.problem.squares, len(ahead)),
            (level, step.Ht) if level < lowest else state.best,
            shrinkage=state.shrinkage,
        ), step._replace(momentum=momentum.weight)

    def leap(self, new: Array, old: Array, weight: float) -> None:
        """old ← a point beyond new."""
        extrapolate(new, old, weight)

    def _beyond(self, step: Step, last: Array, weight: float) -> tuple[Array, Array]:
        """The point that the next pass starts from, and its Gram matrix."""
        if not weight and step.gram_H is not None and not step.further:  # it was measured at this H
            return step.Ht.copy(), step.gram_H
        ahead = np.empty_like(last)

        def leap(rows: slice) -> Array:
            ahead[rows] = last[rows]
            self.leap(step.Ht[rows], ahead[rows], weight)
            ahead[rows, : self.settings.fixed] = step.Ht[rows, : self.settings.fixed]
            return gram_of(ahead[rows])

        return ahead, over_slabs(leap, ahead.shape)
