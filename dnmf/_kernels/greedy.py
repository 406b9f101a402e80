"""Rank-two updates on the pair of entries that most violate the optimality conditions."""

import numpy as np

from dnmf._kernels.jit import kernel
from dnmf._types import Array


@kernel
def update_pairs(X: Array, gradient: Array, gram: Array, updates: int) -> None:
    """Improve X and its gradient in place. `gram` has a unit diagonal, or zeros on it."""
    r = X.shape[1]
    for row in range(len(X)):
        x, g = X[row], gradient[row]
        for _ in range(updates):
            i, j, first, second = 0, 0, 0.0, 0.0
            for k in range(r):
                size = abs(g[k]) if x[k] > 0 else -g[k]
                if size > first:
                    i, j, first, second = k, i, size, first
                elif size > second:
                    j, second = k, size
            if first == 0:
                break
            b, new_j = gram[i, j], x[j]
            c1, c2 = x[i] + b * x[j] - g[i], x[j] + b * x[i] - g[j]
            # Entry i moves alone if j is parallel to it, or was chosen by round-off.
            if second > 1e-4 * first and 1 - b * b > 1e-6:
                new_j = max(c2 - b * max((c1 - b * c2) / (1 - b * b), 0.0), 0.0)
            new_i = max(c1 - b * new_j, 0.0)
            change_i, change_j = new_i - x[i], new_j - x[j]
            x[j] = new_j
            x[i] = new_i
            for k in range(np.uintp(r)):
                g[k] += change_i * gram[i, k] + change_j * gram[j, k]
