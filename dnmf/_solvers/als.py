"""Alternating least squares, clipped at zero. It is quick, and promises no descent."""

import numpy as np

from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array


class Clipped:
    def __init__(self, gram: Array) -> None:
        scaled, lengths = unit_diagonal(gram)
        self.inverse = np.linalg.pinv(scaled, 1e-7, hermitian=True) / lengths / lengths[:, None]

    def __call__(self, X: Array, cross: Array) -> None:
        X[:] = np.maximum(cross @ self.inverse, 0)
