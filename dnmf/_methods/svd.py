"""A randomized SVD in passes over the panels, for the NNDSVD start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.survey import Stream, uniform
from dnmf._methods.problem import Problem
from dnmf._solvers.base import gram_of
from dnmf._threads import over_slabs, parallel_gram
from dnmf._types import Array

_OVERSAMPLING = 6
_PASSES = 2  # more give a better SVD, but no better start


@dataclass(frozen=True)
class _Power:
    basis: Array
    last: bool
    name = "svd"

    def __call__(self, work: Work) -> tuple[Any, Any]:
        """AᵀA times the basis, and in the last pass the Gram matrix of A times it."""
        image = work.A.times(self.basis, work.workspace)
        gram = gram_of(image.astype(np.float64, copy=False)) if self.last else None
        return TransposedProduct(work.A, image), gram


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


def right_singular(problem: Problem, r: int, seed: int) -> tuple[Array, Array]:
    """Up to r singular values of A, and its right singular vectors as columns."""
    n = problem.shape[1]
    basis = uniform(
        seed, Stream.SVD, slice(0, n), min(r + _OVERSAMPLING, *problem.shape), problem.dtype, -1, 1
    )
    for _ in range(_PASSES - 1):
        product = problem.run(_Power(basis, last=False))[0]
        values, vectors = _spectrum(parallel_gram(product, np.float64), 1e-12)
        basis = times(product, vectors / np.sqrt(values))
        del product  # it is larger than H
    product, gram = problem.run(_Power(basis, last=True))
    values, vectors = _spectrum(gram, 1e-8)
    whiten = vectors / np.sqrt(values)  # A @ basis @ whiten is orthonormal
    gram = whiten.T @ parallel_gram(product, np.float64) @ whiten
    values, vectors = _spectrum(gram, 1e-8)
    singular = np.sqrt(values[:r])
    return singular, times(product, whiten @ vectors[:, :r] / singular)
