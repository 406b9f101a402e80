"""Each subproblem by the alternating direction method of multipliers."""

from typing import Any

import numpy as np

from dnmf._solvers.base import Sweeps, unit_diagonal
from dnmf._types import Array


class Splitting:
    """Split X into a least-squares copy and a nonnegative one, and pull them together.

    The multipliers start from the gradient, which is their value at the optimum. So no state is
    carried between passes, and a solved problem stays solved.
    """

    def __init__(self, gram: Array, dtype: np.dtype[Any], sweeps: Sweeps) -> None:
        scaled, lengths = unit_diagonal(gram)
        spectrum = np.linalg.eigvalsh(scaled)
        rho = max(float(np.sqrt(max(spectrum[0], 0) * spectrum[-1])), 0.05)
        inverse = np.linalg.inv(scaled + rho * np.eye(len(gram)))
        # A half-step takes ten ADMM iterations, and one more for each sweep beyond the first.
        self.rho, self.rounds = rho, 10 + (sweeps.count - 1)
        self.gram, self.inverse, self.lengths = (
            a.astype(dtype) for a in (scaled, inverse, lengths)
        )

    def __call__(self, X: Array, cross: Array) -> None:
        x, target = X * self.lengths, cross / self.lengths
        dual = np.where(x > 0, 0, np.maximum(x @ self.gram - target, 0) / self.rho)
        for _ in range(self.rounds):
            free = (target + self.rho * (x + dual)) @ self.inverse
            x = np.maximum(free - dual, 0)
            dual += x - free
        X[:] = x / self.lengths
