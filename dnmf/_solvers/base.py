"""What a solver is, and the pieces that solvers share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from dnmf._kernels.tall import transposed_times
from dnmf._types import Array

HalfStep: TypeAlias = Callable[[Array, Array], None]
"""`step(X, cross)` improves X in place. It is sent to the workers, so it must pickle."""


@dataclass(frozen=True)
class Sweeps:
    """How much work a half-step does with its products.

    Where components overlap much, as in images, coordinate descent in a fixed order is far slower
    than in a shuffled one (Sun and Ye, "Worst-case complexity of cyclic coordinate descent").
    """

    count: int = 1
    shuffle: int | None = None  # a seed, or None for the columns' own order


@dataclass(frozen=True)
class Penalty:
    """l1 · ‖X‖₁ + ½ · l2 · ‖X‖² on one factor, folded in before a solver sees the problem."""

    l1: float = 0.0
    l2: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.l1 or self.l2)

    def fold_gram(self, gram: Array) -> Array:
        return gram + self.l2 * np.eye(len(gram)) if self.l2 else gram

    def fold_cross(self, cross: Array) -> Array:
        return cross - self.l1 if self.l1 else cross

    def value(self, X: Array) -> float:
        if not self:
            return 0.0
        return float((X * (self.l1 + 0.5 * self.l2 * X.astype(np.float64))).sum())

    def from_sums(self, sums: Array, squares: Array) -> float:
        """The value, from those of X's columns."""
        return float(self.l1 * sums.sum() + self.l2 / 2 * squares.sum())

    def gradient(self, X: Array) -> Array:
        return self.l1 + self.l2 * X


def unit_diagonal(gram: Array) -> tuple[Array, Array]:
    """The Gram matrix of F with its columns scaled to length one, and those lengths.

    A zero column keeps its zero diagonal and gets length one.
    """
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    return gram / lengths / lengths[:, None], lengths


def gram_of(F: Array) -> Array:
    return transposed_times(F, F).astype(np.float64, copy=False)


def project_gradient(X: Array, gradient: Array) -> Array:
    """The part of the gradient that a feasible step can follow. It is zero at a KKT point."""
    return np.where(X > 0, gradient, np.minimum(gradient, 0))
