"""Solve for X with no start: for the W that is returned, and for rows of W that were not kept."""

from functools import cached_property
from typing import Any

import numpy as np

from dnmf._kernels.pivoting import pivot
from dnmf._kernels.sweep import sweep_until_settled
from dnmf._solvers import arknls
from dnmf._solvers.base import Sweeps, unit_diagonal
from dnmf._solvers.bpp import Pivoting
from dnmf._types import Array


class Exact:
    """Sweeps while they converge quickly, as on text; pivoting for the rows where they do not."""

    def __init__(self, gram: Array, dtype: np.dtype[Any], *, rough: bool = False) -> None:
        scaled, lengths = unit_diagonal(gram)
        self.inverse_lengths = (1 / lengths).astype(dtype)
        # A hundred sweeps cost about as much as pivoting, which takes over after that many.
        self.tables = arknls.tables(scaled, dtype, Sweeps(count=100, shuffle=0), 3)
        self.pivoting = Pivoting(gram)
        self.curvature = float(np.linalg.eigvalsh(self.pivoting.gram)[0])
        # A row is settled once its steps fall below a tolerance that suits float32 or float64. The
        # rough one is enough for a W that the next pass will change anyway.
        tolerance = 1e-3 if rough else 1e-5 if dtype.itemsize == 4 else 1e-10
        # Along a flat direction a small step does not mean a small distance from the optimum.
        self.tolerance = tolerance * min(1.0, 1e3 * self.curvature)

    @cached_property
    def _dual(self) -> tuple[Array, Pivoting]:
        """What turns `cross` into the right-hand sides of the multipliers' problem, and that."""
        inverse = np.linalg.inv(self.pivoting.gram) / np.outer(*[self.pivoting.lengths] * 2)
        dual = Pivoting(inverse)
        return -inverse / dual.lengths, dual

    def __call__(self, cross: Array) -> Array:
        # The dual problem needs the inverse of the scaled Gram matrix, so the least eigenvalue of
        # that must be well above zero.
        if self.curvature > 1e-5 and len(cross) and self.pivoting.alive.all():
            # The dual is quicker if most of the unconstrained solution is positive already. A few
            # evenly spaced rows are enough to tell.
            sampled_rows, min_positive_share = 32, 0.8
            some = cross[:: -(-len(cross) // sampled_rows)]
            if (some @ self._dual[0] < 0).mean() > min_positive_share:
                return self._by_multipliers(cross)
        return self._by_sweeps(cross)

    def _by_multipliers(self, cross: Array) -> Array:
        """Pivot on the few zeros, and not on the many others. X is the dual's gradient."""
        to_dual, dual = self._dual
        target, multipliers = cross @ to_dual, np.zeros(cross.shape)
        pivot(multipliers, target, dual.gram, dual.ridge)
        X = np.subtract(multipliers @ dual.gram, target, out=target)
        X *= dual.lengths
        X *= (multipliers == 0) & (X > 0)
        return np.abs(X, dtype=self.inverse_lengths.dtype)  # with no negative zeros

    def _by_sweeps(self, cross: Array) -> Array:
        dtype = self.inverse_lengths.dtype
        scaled = (cross * self.inverse_lengths).astype(dtype, copy=False)
        X, settled = sweep_until_settled(scaled, self.tables, self.tolerance)
        X *= self.inverse_lengths
        if self.tolerance < np.finfo(dtype).eps:  # too small a step to be seen in this dtype
            settled[:] = False
        if not settled.all():
            slow = X[~settled]
            self.pivoting(slow, cross[~settled])
            X[~settled] = slow
        return X
