"""The base of the methods that alternate between W and H.

After each update of H it rescales the components, extrapolates H, and goes back to the best H so
far if the extrapolation has done harm.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._kernels.elementwise import extrapolate
from dnmf._losses.estimate import Estimate
from dnmf._methods import balance
from dnmf._methods.loadings import Loadings
from dnmf._methods.method import Method, Start, Step, WStep
from dnmf._methods.momentum import Momentum
from dnmf._methods.precision import Precision
from dnmf._solvers.base import gram_of
from dnmf._types import Array


@dataclass(frozen=True)
class Iterate:
    """The state of an `Extrapolating` method between two passes."""

    Ht: Factor  # the result of the last step on H
    ahead: Estimate  # what the next pass starts from: `Ht`, extrapolated if there is momentum
    gram: Array  # HHᵀ of `ahead`
    loadings: Loadings
    momentum: Momentum
    precision: Precision
    best: tuple[float, Factor]  # the lowest `Problem.level` so far, and its Hᵀ
    repairs: int = 0  # the number of repaired components that no `Step` has reported yet


class Extrapolating(Method[Iterate]):
    """A subclass supplies `W_step` and `improve_H`. All that follows H's update is done here."""

    extrapolates = True
    # `leap(new, old, weight)` overwrites `old` with a point extrapolated beyond `new`.
    leap = staticmethod(extrapolate)

    @abstractmethod
    def W_step(self, state: Iterate) -> WStep: ...

    @abstractmethod
    def improve_H(self, state: Iterate, sums: Any) -> tuple[Iterate, Step, Array]:
        """Compute a new H, starting from the one in `state.ahead`.

        Return the state with the next pass's `loadings`, the step with the new H, and HHᵀ of the H
        at which the step's objective was measured.
        """

    def begin(self, start: Start) -> Iterate:
        Ht, is_bold = start.Ht, self.settings.accelerate and self.extrapolates
        return Iterate(
            Ht,
            start.estimate,
            Ht.sum(_gram),
            Loadings.starting(start.first),
            Momentum(start.momentum if is_bold else 0.0),
            Precision.first(self.problem, Ht.shape[1]),
            (np.inf, Ht),
        )

    def momentum(self, state: Iterate) -> float:
        return state.momentum.weight

    def H_step(self, state: Iterate, sums: Any) -> tuple[Iterate, Step]:
        state, step, gram = self.improve_H(state, sums)
        step, scale = balance.balanced(self.problem, step, gram, sums.column_sums)
        last, loadings = state.Ht, state.loadings.rescaled(scale)
        if scale is not None:
            last, gram = last.scaled(scale), gram * np.outer(scale, scale)
        Ht, level, (lowest, best) = step.estimate.Ht, self.problem.level(step.objective), state.best
        # Extrapolation can wipe out components, which no later pass brings back. So after a pass
        # that ends 5% above the best level, the method begins again from the best H. Levels below
        # 0.01 count as 0.01, since a rise in a nearly exact fit is only noise.
        if state.momentum.weight and level > 1.05 * max(lowest, 1e-2):
            return self.begin(Start("given", replace(state.ahead, Ht=best))), step
        momentum, ahead = state.momentum.after(step.objective), Ht
        if momentum.leap:
            ahead, gram = last.map(
                partial(_leap, self.leap, momentum.leap, self.settings.fixed), Ht
            )
        elif step.further:  # `gram` is then of the H before its update
            gram = Ht.sum(_gram)
        return Iterate(
            Ht,
            replace(state.ahead, Ht=ahead),
            gram,
            loadings,
            momentum,
            state.precision.after(step.squared_error / self.problem.squares, len(Ht)),
            (level, Ht) if level < lowest else state.best,
        ), step


def _gram(rows: slice, X: Array) -> Array:
    return gram_of(X)


def _leap(
    leap: Callable[..., None], weight: float, fixed: int, rows: slice, X: Array, new: Array
) -> Array:
    """Extrapolate some rows X of the last Hᵀ beyond the new ones. Return their Gram matrix."""
    leap(new, X, weight)
    X[:, :fixed] = new[:, :fixed]
    return gram_of(X)
