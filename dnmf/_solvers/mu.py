"""Multiplicative updates (Lee and Seung, "Algorithms for non-negative matrix factorization")."""

from typing import Any

import numpy as np

from dnmf._solvers.base import Sweeps
from dnmf._types import Array


class Multiplicative:
    """The L1 penalty stays in the denominator: folded into `cross`, it could turn that negative."""

    def __init__(self, gram: Array, dtype: np.dtype[Any], sweeps: Sweeps, l1: float) -> None:
        self.gram, self.count, self.l1 = gram.astype(dtype), sweeps.count, l1
        # Only an accelerated fit moves entries off zero. `shuffle` is None in any other. It moves
        # them by a small share of 1 / ‖gram‖₁, which is a gradient step that is sure to descend.
        share = 0.0 if sweeps.shuffle is None else 1e-4
        self.nudge = dtype.type(share / (gram.sum(axis=0).max() or 1))

    def __call__(self, X: Array, cross: Array) -> None:
        tiny = np.finfo(X.dtype).tiny
        for _ in range(self.count):
            loss = X @ self.gram + self.l1
            stuck = (X == 0) & (cross > loss)  # no factor would move these zeros
            X *= cross
            X /= np.maximum(loss, tiny)
            X[tiny**0.75 > X] = 0  # subnormal products are very slow
            X[stuck] = self.nudge * (cross[stuck] - loss[stuck])
