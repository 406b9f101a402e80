"""The best W for dense rows that are too long for the kernel of Newton's method.

In each thread, that kernel copies all of a row's columns of H in float64, which for a frame of a
video is twice the size of H. Here the same steps are taken for all rows of a panel at once, from
sums over slabs of the columns.
"""

from dataclasses import replace

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import DensePanel, Panel
from dnmf._kernels import weighted
from dnmf._solvers.base import Penalty
from dnmf._types import Array

_LONG = 2**21  # a dense row is long if H has more entries than this, which is 16 MiB in float64


def are_long(A: Panel, Ht: Factor) -> bool:
    return isinstance(A, DensePanel) and A.shape[1] * Ht.shape[1] > _LONG


def row_grams(weights: Array, Ht: Factor) -> Array:
    """Return H diag(w) Hᵀ for each row w of a dense array of weights."""
    r = Ht.shape[1]
    total, step = np.zeros((len(weights), r, r)), max(2**16 // r, 1)  # such a slab stays in cache
    for first in range(0, len(Ht), step):
        X = Ht[first : first + step].astype(np.float64, copy=False)
        for own, row in zip(total, weights[:, first : first + step], strict=True):
            own += (X.T * row) @ X
    return total


def triangles(grams: Array) -> Array:
    """Return the lower triangles, which is how the kernels take Gram matrices."""
    return np.ascontiguousarray(grams[:, *np.tril_indices(grams.shape[1])])


def solve_rows(
    A: Panel, Ht: Factor, beta: float, penalty: Penalty, tolerance: float, steps: int, W: Array
) -> Array:
    """Take up to `steps` steps of Newton's method on W, which is float64, in place. Return WH.

    The safeguards are like those of `_kernels.newton.solve_rows`.
    """
    a, Ht, k, is_used = A.values, Ht.precise, np.arange(W.shape[1]), np.sum(A.values, axis=1) > 0
    weights = 1.0 if A.weights is None else A.weights
    # WH counts as at least `floor`, so that no quotient overflows. Below β = 1 a small entry counts
    # as much as a large one, so the floor must lie under the row's smallest.
    sizes = np.where(a > 0, a, np.inf).min(axis=1) if beta < 1 else a.max(axis=1)
    floor = 1e-14 * np.where(is_used, sizes, 1)[:, None]

    def slope(fitted: Array) -> Array:
        """Return the first derivative of each entry's divergence."""
        fitted = np.maximum(fitted, floor)
        return fitted ** (beta - 2) * weights * (fitted - a)

    def curvature(fitted: Array) -> Array:
        """Return the second derivative, or a tenth of that at an exact fit if this is larger."""
        fitted = np.maximum(fitted, floor)
        relative = np.maximum(beta - 1 - (beta - 2) * a / fitted, 0.1 * (beta != 1))
        return fitted ** (beta - 2) * weights * relative

    W *= is_used[:, None]
    fitted = Ht.fitted(A, W)
    for _ in range(steps):
        gradient = Ht.product(replace(A, values=slope(fitted))) + penalty.gradient(W)
        grams, best = row_grams(curvature(fitted), Ht), np.empty_like(W)
        size = np.einsum("ik,ikl,il->i", W, grams, W)  # of the row's loss, to judge a gain by
        grams[:, k, k] = grams[:, k, k] * (1 + 1e-11) + penalty.l2 + 1e-100  # positive definite
        target = np.einsum("ikl,il->ik", grams, W) - gradient
        weighted.solve_own_grams(best, target, triangles(grams))
        direction = (best - W) * is_used[:, None]
        gain, change = -(gradient * direction).sum(axis=1), Ht.fitted(A, direction)
        is_done, t = gain <= tolerance * size, np.ones((len(W), 1))
        for _ in range(60):  # shorten a step until the slope at its end is not far uphill
            end = (slope(fitted + t * change) * change).sum(axis=1)
            end += (direction * penalty.gradient(W + t * direction)).sum(axis=1)
            if not (is_steep := ~is_done & (end > 0.3 * gain)).any():
                break
            t[is_steep] *= 0.6
        t[gain <= 0] = 0
        W[:], fitted = np.maximum(W + t * direction, 0), np.maximum(fitted + t * change, 0)
        if is_done.all():
            break
    return Ht.fitted(A, W)
