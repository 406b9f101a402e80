"""Coordinate descent where weights give each row a Gram matrix of its own."""

import numpy as np

from dnmf._kernels.jit import kernel
from dnmf._types import Array


@kernel
def pair_products(X: Array, out: Array) -> None:
    """Each row's outer product with itself, as its lower triangle."""
    for i in range(len(X)):
        at = 0
        for k in range(X.shape[1]):
            for j in range(k + 1):
                out[i, at + j] = X[i, k] * X[i, j]
            at += k + 1


@kernel
def sweep_own_grams(
    X: Array, cross: Array, grams: Array, l1: float, l2: float, first: int, sweeps: int
) -> float:
    """Improve X from column `first` on. Return Σ xᵀGx − 2 cᵀx, without the penalty."""
    r, total = X.shape[1], 0.0
    G, gradient, x = np.empty((r, r)), np.empty(r), np.empty(r)
    for i in range(len(X)):
        at = 0
        for k in range(r):
            x[k] = X[i, k]
            for j in range(k + 1):
                G[k, j] = G[j, k] = grams[i, at + j]
            at += k + 1
        for k in range(r):
            gradient[k] = -cross[i, k]
            for j in range(r):
                gradient[k] += G[k, j] * x[j]
        for sweep in range(sweeps):
            for turn in range(first, r):
                k = turn if sweep % 2 == 0 else r - 1 + first - turn
                own = G[k, k] + l2
                new = max(x[k] - (gradient[k] + l1 + l2 * x[k]) / own, 0.0) if own > 0 else 0.0
                step, x[k] = new - x[k], new
                if step != 0:
                    for j in range(r):
                        gradient[j] += step * G[k, j]
        for k in range(r):
            X[i, k] = x[k]
            total += x[k] * (gradient[k] - cross[i, k])
    return total
