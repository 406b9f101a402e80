"""The solvers that alternate between W and H on the Frobenius loss, by name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._solvers import admm, als, arknls, bpp, gradient, mu, rtri
from dnmf._solvers.base import HalfStep, Penalty, Sweeps
from dnmf._types import Array


@dataclass(frozen=True)
class Subproblem:
    """All that a solver is prepared from. The L2 penalty is already in `gram`."""

    gram: Array
    dtype: np.dtype[Any]
    sweeps: Sweeps
    block_size: int
    l1: float


@dataclass(frozen=True)
class Solver:
    build: Callable[[Subproblem], HalfStep]
    repairs: bool = False  # whether singular blocks are repaired, as a closed form needs
    extrapolates: bool = True
    handles_l1: bool = False

    def prepare(
        self, gram: Array, dtype: np.dtype[Any], sweeps: Sweeps, block_size: int, penalty: Penalty
    ) -> HalfStep:
        step = self.build(
            Subproblem(penalty.fold_gram(gram), dtype, sweeps, block_size, penalty.l1)
        )
        return _Shifted(step, penalty) if penalty.l1 and not self.handles_l1 else step


@dataclass(frozen=True)
class _Shifted:
    step: HalfStep
    penalty: Penalty

    def __call__(self, X: Array, cross: Array) -> None:
        self.step(X, self.penalty.fold_cross(cross))


# HALS is ARkNLS with a block size of one, which `Settings` chooses. So both names share this.
_ARKNLS = Solver(lambda h: arknls.prepare(h.gram, h.dtype, h.sweeps, h.block_size), repairs=True)

# The keys are the names that the `solver` argument of `fit` takes.
SOLVERS = {
    "arknls": _ARKNLS,
    "hals": _ARKNLS,
    "rtri": Solver(lambda h: rtri.GreedyPairs(h.gram), repairs=True),
    "bpp": Solver(lambda h: bpp.Pivoting(h.gram)),
    "als": Solver(lambda h: als.Clipped(h.gram)),
    # Extrapolation clips entries to zero, from where products can hardly bring them back.
    "mu": Solver(
        lambda h: mu.Multiplicative(h.gram, h.dtype, h.sweeps, h.l1),
        extrapolates=False,
        handles_l1=True,
    ),
    "pgd": Solver(lambda h: gradient.FixedStep(h.gram, h.dtype, h.sweeps)),
    "anls-pg": Solver(lambda h: gradient.LineSearch(h.gram)),
    "admm": Solver(lambda h: admm.Splitting(h.gram, h.dtype, h.sweeps)),
}
