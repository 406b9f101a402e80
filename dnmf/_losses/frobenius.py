"""The Frobenius loss ½‖A − WH‖² without weights, and the exact solver of W under it."""

from functools import cached_property

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import Panel, TransposedProduct
from dnmf._kernels.elementwise import inner
from dnmf._kernels.workspace import Workspace
from dnmf._losses.base import Loss, Projection, Solution
from dnmf._solvers.base import Penalty, gram_of
from dnmf._solvers.exact import Exact
from dnmf._types import Array

# The squared error is a difference of large sums, so float32's round-off shows in it once it is
# small. Below the first of these shares of ‖A‖², WᵀW needs float64. Below the second, the product
# with A does too; its round-off matters later because it averages out over many entries.
COARSE_GRAM = 1e-2
COARSE_PRODUCT = 3e-5


class Frobenius(Loss):
    beta = 2.0
    is_quadratic = True

    def projection(self, Ht: Factor, penalty: Penalty) -> "LeastSquares":
        return LeastSquares(Ht, penalty)

    def gradient_H(self, X: Array, total: Array, gram_W: Array, sums_W: Array) -> Array:
        return X @ gram_W - total


class LeastSquares(Projection):
    """Solves each row of W as a nonnegative least squares problem, with the shared matrix HHᵀ."""

    def __init__(self, Ht: Factor, penalty: Penalty) -> None:
        super().__init__(Ht, penalty)
        self.gram = Ht.gram

    @cached_property
    def _exact(self) -> Exact:
        return Exact(self.penalty.fold_gram(self.gram), self.Ht.dtype)

    def from_cross(self, cross: Array) -> Array:
        """Return the best W, given A Hᵀ."""
        return self._exact(self.penalty.fold_cross(cross))

    def _cross(self, A: Panel, workspace: Workspace) -> Array:
        # Where components are nearly dependent, float32's round-off in A Hᵀ would move W far.
        is_flat = self._exact.curvature < 1e-5
        return (self.Ht.precise if is_flat else self.Ht).product(A, workspace)

    def rows(self, A: Panel, workspace: Workspace) -> Array:
        return self.from_cross(self._cross(A, workspace))

    def solve(self, A: Panel, workspace: Workspace) -> Solution:
        cross = self._cross(A, workspace)
        W, squares = self.from_cross(cross), inner(A.values, A.values)
        gram, product = gram_of(W), inner(cross, W)
        if squares - 2 * product + np.vdot(gram, self.gram) < COARSE_GRAM * squares:
            gram = gram_of(W.astype(np.float64, copy=False))
        fitted = float(np.vdot(gram, self.gram))
        if squares - 2 * product + fitted < COARSE_PRODUCT * squares and cross.dtype != np.float64:
            product = inner(self.Ht.precise.product(A), W)
        error = squares - 2 * product + fitted
        return Solution(W, gram, error, error / 2)

    def gradients(self, A: Panel, W: Array) -> tuple[Array, TransposedProduct]:
        return W @ self.gram - self.Ht.product(A), TransposedProduct(A, W)
