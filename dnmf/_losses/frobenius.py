"""½‖A − WH‖²."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.packed import Moments
from dnmf._engine.panels import Panel, TransposedProduct
from dnmf._kernels.elementwise import inner
from dnmf._kernels.workspace import Workspace
from dnmf._losses.base import Loss, OnArray, Solution
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.exact import Exact
from dnmf._threads import parallel_gram
from dnmf._types import Array

_FLAT = 1e-5  # below this least eigenvalue of the scaled HHᵀ, A Hᵀ is computed in float64
# The error is a difference of large sums. Below these shares of ‖A‖², float32's round-off would
# show in it: first that of WᵀW, and later that of the product, which averages out over its entries.
COARSE_GRAM = 1e-2
COARSE_PRODUCT = 3e-5


class Frobenius(Loss):
    beta = 2.0
    is_quadratic = True

    def projection(self, Ht: Array, penalty: Penalty, whole: Moments | None = None) -> OnArray:
        return LeastSquares(Ht, penalty, whole)


class LeastSquares(OnArray):
    def __init__(self, Ht: Array, penalty: Penalty, whole: Moments | None = None) -> None:
        super().__init__(Ht, penalty)
        self.gram = whole.gram if whole else parallel_gram(Ht, np.float64)

    def on(self, Ht: Array) -> "LeastSquares":
        other = copy(self)
        other.Ht, other._exact = Ht, self._exact
        vars(other).pop("_precise_Ht", None)
        return other

    @cached_property
    def _exact(self) -> Exact:
        return Exact(self.penalty.fold_gram(self.gram), self.Ht.dtype)

    @cached_property
    def _precise_Ht(self) -> Array:
        return self.Ht.astype(np.float64, copy=False)

    def from_cross(self, cross: Array) -> Array:
        return self._exact(self.penalty.fold_cross(cross))

    def solve(self, A: Panel, workspace: Workspace, near: Array | None = None) -> Solution:
        cross = A.times(self._precise_Ht if self._exact.curvature < _FLAT else self.Ht, workspace)
        W, squares = self.from_cross(cross), inner(A.values, A.values)
        gram, product = gram_of(W), inner(cross, W)
        if squares - 2 * product + np.vdot(gram, self.gram) < COARSE_GRAM * squares:
            gram = gram_of(W.astype(np.float64, copy=False))
        fitted = float(np.vdot(gram, self.gram))
        if squares - 2 * product + fitted < COARSE_PRODUCT * squares and cross.dtype != np.float64:
            product = inner(A.times(self._precise_Ht), W)
        error = squares - 2 * product + fitted
        return Solution(W, gram, error, error / 2)

    def gradients(self, A: Panel, W: Array) -> tuple[Array, Any]:
        return W @ self.gram - A.times(self.Ht), (TransposedProduct(A, W), gram_of(W))

    def gradient_H(self, total: Any) -> Array:
        cross, gram_W = total
        return self.Ht @ gram_W - cross
