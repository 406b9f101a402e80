"""Exact alternating nonnegative least squares, by block principal pivoting."""

import numpy as np

from dnmf._kernels.pivoting import pivot
from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array


class Pivoting:
    def __init__(self, gram: Array) -> None:
        scaled, self.lengths = unit_diagonal(gram)
        self.alive = gram.diagonal() > 0
        # A tiny ridge keeps a singular Gram matrix solvable. One that was summed in float32 may be
        # slightly indefinite, and then the ridge also outweighs its negative eigenvalue.
        self.ridge = 1e-12 + 2 * max(0.0, -float(np.linalg.eigvalsh(scaled)[0]))
        self.gram = scaled + np.diag(self.ridge + ~self.alive)

    def __call__(self, X: Array, cross: Array) -> None:
        scaled = X * (self.lengths * self.alive)
        pivot(scaled, cross / self.lengths, self.gram, self.ridge)
        X[:] = scaled / self.lengths
