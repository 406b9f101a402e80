"""Rows in one byte for each entry: its square root, in even steps up to the row's largest."""

import numpy as np

from dnmf._kernels.jit import kernel
from dnmf._types import Array

STEPS = 255


@kernel
def to_roots(A: Array, units: Array, roots: Array) -> None:
    """A row's unit is what the root 1 stands for."""
    half, most = A.dtype.type(0.5), A.dtype.type(STEPS)
    for i in range(A.shape[0]):
        scale = A.dtype.type(1 / units[i] if units[i] > 0 else 0)
        for j in range(A.shape[1]):
            roots[i, j] = np.int32(min(np.sqrt(A[i, j] * scale) + half, most))


@kernel
def from_roots(roots: Array, units: Array, A: Array) -> None:
    for i in range(A.shape[0]):
        unit = units[i]
        for j in range(A.shape[1]):
            root = A.dtype.type(roots[i, j])
            A[i, j] = root * root * unit
