"""A randomized SVD on the engine's own panels, for the NNDSVD start."""

from dataclasses import dataclass

import numpy as np

from dnmf._engine.engine import Engine
from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._fit.method import parallel_gram
from dnmf._fit.survey import uniform
from dnmf._solvers.base import gram_of
from dnmf._threads import over_slabs
from dnmf._types import Array

_OVERSAMPLING = 6
_PASSES = 2  # more give a better SVD, but no better start


@dataclass(frozen=True)
class _Power:
    basis: Array
    last: bool
    name = "svd"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        image = visit.A.times(self.basis, sums.workspace)
        visit.A.add_transposed_times(image, sums, "product")
        if self.last:
            sums.add("gram", gram_of(image.astype(np.float64, copy=False)))


def times(X: Array, small: Array) -> Array:
    """X @ small, on all cores and in X's precision."""
    out, small = np.empty((len(X), small.shape[1]), X.dtype), small.astype(X.dtype)

    def multiply(rows: slice) -> None:
        np.matmul(X[rows], small, out=out[rows])

    over_slabs(multiply, X.shape)
    return out


def _spectrum(gram: Array, floor: float) -> tuple[Array, Array]:
    """The eigenvalues that stand above round-off, largest first, and their vectors."""
    values, vectors = np.linalg.eigh(gram)
    sound = values > floor * values[-1]
    return values[sound][::-1], vectors[:, sound][:, ::-1]


def right_singular(engine: Engine, r: int, seed: int) -> tuple[Array, Array]:
    """Up to r singular values of A, and its right singular vectors as columns."""
    n = engine.shape[1]
    basis = uniform(
        seed, 3, slice(0, n), min(r + _OVERSAMPLING, *engine.shape), engine.dtype, -1, 1
    )
    for _ in range(_PASSES - 1):
        product = engine.run(_Power(basis, last=False))["product"]
        values, vectors = _spectrum(parallel_gram(product, np.float64), 1e-12)
        basis = times(product, vectors / np.sqrt(values))
    sums = engine.run(_Power(basis, last=True))
    values, vectors = _spectrum(sums["gram"], 1e-8)
    whiten = vectors / np.sqrt(values)  # A @ basis @ whiten is orthonormal
    gram = whiten.T @ parallel_gram(sums["product"], np.float64) @ whiten
    values, vectors = _spectrum(gram, 1e-8)
    singular = np.sqrt(values[:r])
    return singular, times(sums["product"], whiten @ vectors[:, :r] / singular)
