"""What the rest of dnmf asks of a loss."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import Panel, TransposedProduct
from dnmf._kernels.workspace import Workspace
from dnmf._losses import stand_ins
from dnmf._solvers.base import Penalty
from dnmf._types import Array

_INVISIBLE = 1e-3  # below this level, `tol` counts as a share of this instead


class Solution(NamedTuple):
    """The best rows of W for a panel, and how well they fit it."""

    W: Array
    gram: Array  # WᵀW
    squared_error: float
    loss: float
    scatter: Any = None  # a `shrinkage.Scatter` of W, if that is shrunk


class Projection(ABC):
    """Solves any rows of W exactly, for an H that stays as it is."""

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
    beta: float
    weighted = False  # whether it reads the panels' weights
    is_quadratic = False  # whether it can be computed from AᵀW and the two Gram matrices

    @abstractmethod
    def projection(self, Ht: Factor, penalty: Penalty) -> Projection:
        """Return the solver of W for this H, with this penalty on W."""

    @abstractmethod
    def gradient_H(self, X: Array, total: Array, gram_W: Array, sums_W: Array) -> Array:
        """Return the gradient for some rows X of Hᵀ, from those rows of the `gradients`' total."""

    @property
    def is_squared(self) -> bool:
        """Whether it is the squared error, with or without weights."""
        return self.beta == 2

    @property
    def sums_zeros_at_once(self) -> bool:
        """Whether all zeros of a sparse A count through sums of the factors, and not one by one."""
        return self.beta in (1, 2) and not self.weighted

    @property
    def refuses_zeros(self) -> bool:
        return self.beta <= 0

    @property
    def has_cusps(self) -> bool:
        """Whether a zero in A holds a fitted zero in place, so that a row has many minima."""
        return 0 < self.beta < 1

    @property
    def weight_power(self) -> float | None:
        """To weigh a row or column is to multiply it by its weight at this power.

        None where no power will do, or one so high that light columns would drown in round-off.
        """
        return 1 / self.beta if self.beta >= 0.5 else None

    @property
    def split_gain(self) -> float:
        """What a moved component gains, over what the positive residual shows.

        Under a divergence, a poor minimum has two true components merged into one, and none left
        out. The positive residual then shows only a quarter of what splitting them would gain.
        """
        return 1 if self.is_squared else 4

    def scale(self, squares: float, total: float, observed: float) -> float:
        """A's size in the loss's units, so 2 × loss / size is like a squared relative error."""
        if self.is_squared or not total:
            return squares
        typical = squares / total
        return float(observed if self.beta == 0 else total * typical ** (self.beta - 1))

    def small_gain(self, level: float, tol: float) -> float:
        """The fall in level that `tol` stands for."""
        if not self.is_squared:  # a divergence is no square, so `tol` is a share of itself
            # Below β = 1 the updates take shorter steps, so a small gain says less.
            return tol * max(level, _INVISIBLE) / 2 / max(1, 2 - self.beta)
        # In a large sparse graph even the best fit leaves an error near 1, and all the gains are
        # small beside that. So they are weighed against the part that is explained.
        return tol * min(max(level, _INVISIBLE), max(4 * (1 - level), 1e-6))

    def stiffness(self, fitted: Array) -> Array:
        """For each entry that is fitted exactly: the loss's curvature, times the entry's square."""
        return np.power(fitted, self.beta, out=np.zeros_like(fitted), where=fitted > 0)

    def stand_ins(self, gram: Array, sums: Array, rows: float) -> tuple[Array, Array]:
        """Rows of W that stand in for all those with these sums, and for how many each does."""
        if self.is_squared:
            return stand_ins.for_squares(gram, sums)
        return stand_ins.pure(gram, sums) if self.beta == 1 else stand_ins.mixed(gram, sums, rows)

    def lengths(self, Ht: Factor) -> Array:
        """The size of each component, in the norm that suits the loss."""
        return Ht.sums if self.beta == 1 else np.sqrt(Ht.squares)
