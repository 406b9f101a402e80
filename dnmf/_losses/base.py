"""The interface of a loss, and of the solver that finds the best W under it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import Panel, TransposedProduct
from dnmf._kernels.workspace import Workspace
from dnmf._losses import stand_ins
from dnmf._solvers.base import Penalty
from dnmf._types import Array

# A lower level counts as this one in the test for convergence, so that an exact fit ends too.
_INVISIBLE = 1e-3


class Solution(NamedTuple):
    """The best rows of W for a panel, and how well they fit it."""

    W: Array
    gram: Array  # WᵀW
    squared_error: float
    loss: float
    scatter: Any = None  # a `shrinkage.Scatter` of W, if the fit shrinks


class Projection(ABC):
    """A solver that finds the best rows of W for any panel, while H stays constant."""

    def __init__(self, Ht: Factor, penalty: Penalty) -> None:
        self.Ht, self.penalty = Ht, penalty

    @abstractmethod
    def solve(self, A: Panel, workspace: Workspace) -> Solution: ...

    def rows(self, A: Panel, workspace: Workspace) -> Array:
        """Return W alone, which may take less work."""
        return self.solve(A, workspace).W

    @abstractmethod
    def gradients(self, A: Panel, W: Array) -> tuple[Array, TransposedProduct]:
        """Return the gradient for W, and the panel's term of the sum that `gradient_H` takes.

        Neither includes the penalty.
        """


class Loss(ABC):
    """A beta divergence between A and WH: β is 2 for Frobenius, 1 for KL, 0 for Itakura-Saito."""

    beta: float
    weighted = False  # whether it reads the panels' weights
    is_quadratic = False  # whether it follows from AᵀW and the Gram matrices: β = 2, no weights

    @abstractmethod
    def projection(self, Ht: Factor, penalty: Penalty) -> Projection:
        """Return the solver of W for this H, with this penalty on W."""

    @abstractmethod
    def gradient_H(self, X: Array, total: Array, gram_W: Array, sums_W: Array) -> Array:
        """Return the gradient for some rows X of Hᵀ.

        `total` has the same rows of the sum whose terms `Projection.gradients` returns.
        """

    @property
    def is_squared(self) -> bool:
        """Whether it is the squared error, with or without weights."""
        return self.beta == 2

    @property
    def sums_zeros_at_once(self) -> bool:
        """Whether the loss at all zeros of A follows from small sums of the factors.

        If so, a pass over a sparse A need only visit its nonzeros.
        """
        return self.beta in (1, 2) and not self.weighted

    @property
    def refuses_zeros(self) -> bool:
        """Whether the loss is undefined where A is zero."""
        return self.beta <= 0

    @property
    def has_cusps(self) -> bool:
        """Whether the loss at a zero of A rises with infinite slope as WH leaves zero.

        Each such entry can trap the fit at zero, so a row's problem has many local minima.
        """
        return 0 < self.beta < 1

    @property
    def weight_power(self) -> float | None:
        """The power p for which scaling a row or column by wᵖ gives it the weight w.

        It is None if there is no such power, or if it is so high that rows or columns of small
        weight would be lost in round-off.
        """
        return 1 / self.beta if self.beta >= 0.5 else None

    @property
    def split_gain(self) -> float:
        """The ratio of a move's true gain to the one that the positive residual predicts.

        Under a divergence, a poor minimum has two true components merged into one, and none left
        out. The positive residual then shows only a quarter of what splitting them would gain.
        """
        return 1 if self.is_squared else 4

    def scale(self, squares: float, total: float, observed: float) -> float:
        """Return A's size in the loss's units. 2 × loss / size is like a squared relative error.

        The arguments are the sums of A's squares, of its entries, and of their weights.
        """
        if self.is_squared or not total:
            return squares
        typical = squares / total
        return float(observed if self.beta == 0 else total * typical ** (self.beta - 1))

    def small_gain(self, level: float, tol: float) -> float:
        """Return the fall in `Problem.level` below which a pass counts as converged, for `tol`."""
        # Here `tol` is a share of the objective, and so half that share of its root, the level.
        if not self.is_squared:
            # Below β = 1 the updates take shorter steps, so a small gain says less.
            return tol * max(level, _INVISIBLE) / 2 / max(1, 2 - self.beta)
        # In a large sparse graph even the best fit leaves an error near 1, and all the gains are
        # small beside that. So they are weighed against the part that is explained.
        return tol * min(max(level, _INVISIBLE), max(4 * (1 - level), 1e-6))

    def stiffness(self, fitted: Array) -> Array:
        """Return the loss's second derivative times the squared entry, where the fit is exact."""
        return np.power(fitted, self.beta, out=np.zeros_like(fitted), where=fitted > 0)

    def stand_ins(self, gram: Array, sums: Array, rows: float) -> tuple[Array, Array]:
        """Return r rows of W that stand in for many, and how many rows each stands for.

        The many rows are known only by their WᵀW, their column sums and their number.
        """
        if self.is_squared:
            return stand_ins.for_squares(gram, sums)
        return stand_ins.pure(gram, sums) if self.beta == 1 else stand_ins.mixed(gram, sums, rows)

    def lengths(self, Ht: Factor) -> Array:
        """Return the norm of each component: L1 under the KL loss, and otherwise L2."""
        return Ht.sums if self.beta == 1 else np.sqrt(Ht.squares)
