"""Dense products that sum over many rows. BLAS keeps such a sum in float32, where it drifts."""

import numpy as np

from dnmf._types import Array

LONGEST_SUM = 4096  # like terms that a float32 sum takes with an error of about 1e-5


def transposed_times(X: Array, Y: Array, out: Array | None = None) -> Array:
    """XᵀY, in their own precision. `out` may be used for it."""
    if len(X) <= LONGEST_SUM or X.dtype == np.float64:
        return np.matmul(X.T, Y, out=out)
    total = np.zeros((X.shape[1], Y.shape[1]))
    for first in range(0, len(X), LONGEST_SUM):
        rows = slice(first, first + LONGEST_SUM)
        total += np.matmul(X[rows].T, Y[rows], out=out)
    return total.astype(X.dtype)
