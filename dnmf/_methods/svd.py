"""A randomized SVD in two passes, for the NNDSVD start. More would give no better start."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dnmf._engine.factor import Factor
from dnmf._engine.panels import TransposedProduct
from dnmf._engine.partitions import Work
from dnmf._kernels.survey import Stream, uniform
from dnmf._methods.problem import Problem
from dnmf._solvers.base import gram_of
from dnmf._types import Array


@dataclass(frozen=True)
class _Power:
    """The job of one power iteration."""

    basis: Factor
    is_last: bool
    name = "svd"

    def __call__(self, work: Work) -> tuple[Any, Any]:
        """Return the panel's term of AᵀA × basis, and in the last pass of (A × basis)'s Gram."""
        image = self.basis.product(work.A, work.workspace)
        gram = gram_of(image.astype(np.float64, copy=False)) if self.is_last else None
        return TransposedProduct(work.A, image), gram


def _spectrum(gram: Array, floor: float) -> tuple[Array, Array]:
    """Return the eigenvalues above `floor` times the largest, in falling order, and their vectors.

    The smaller ones are taken for round-off.
    """
    values, vectors = np.linalg.eigh(gram)
    sound = values > floor * values[-1]
    return values[sound][::-1], vectors[:, sound][:, ::-1]


def fill_at_random(seed: int, stream: int, rows: slice, out: Array) -> None:
    """Fill some rows of a factor with numbers from −1 to 1."""
    out[:] = uniform(seed, stream, rows, out.shape[1], out.dtype, -1, 1)


def right_singular(problem: Problem, r: int, seed: int) -> tuple[Array, Factor]:
    """Return up to r singular values of A, and its right singular vectors as columns."""

    def power(basis: Factor, is_last: bool) -> tuple[Factor, Any]:
        product, gram = problem.run(_Power(basis, is_last))
        return problem.blocking.of_sum(product, basis.shape[1]), gram

    width = min(r + 6, *problem.shape)  # a few spare directions sharpen the last of the r
    product, _ = power(
        problem.blocking.make(width, partial(fill_at_random, seed, Stream.SVD))[0], False
    )
    values, vectors = _spectrum(product.gram, 1e-12)
    basis = product.times(vectors / np.sqrt(values))
    del product  # it is larger than H
    product, gram = power(basis, True)
    values, vectors = _spectrum(gram, 1e-8)
    whiten = vectors / np.sqrt(values)  # A @ basis @ whiten is orthonormal
    values, vectors = _spectrum(whiten.T @ product.gram @ whiten, 1e-8)
    singular = np.sqrt(values[:r])
    return singular, product.times(whiten @ vectors[:, :r] / singular)
