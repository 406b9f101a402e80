"""Quadratic penalties that pull the rows of a factor towards a centre, as Gaussian priors do."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel, SparsePanel
from dnmf._kernels import weighted
from dnmf._kernels.tall import transposed_times
from dnmf._types import Array


def counts_of(A: Panel) -> Array:
    """Return how much of each row is observed, which is the sum of its weights."""
    assert A.weights is not None
    if isinstance(A, SparsePanel):
        return weighted.row_sums(A.indptr, A.weights)
    return A.weights.sum(axis=1, dtype=np.float64)


class Spring(NamedTuple):
    """The penalty ½ strength (x − centre)ᵀ stiffness (x − centre) on each row x of a factor."""

    strengths: Array  # one for each row
    stiffness: Array  # r × r, shared by all rows
    centre: Array  # one for all rows, or one for each


class Terms(NamedTuple):
    """What a pull adds to the normal equations of some rows.

    `strengths @ triangles` is added to their Gram matrices, and `cross` to their right-hand sides.
    """

    strengths: Array  # a row for each row of the factor, and a column for each spring
    triangles: Array  # the lower triangle of each spring's stiffness
    cross: Array


@cache
def _lower(size: int) -> tuple[Array, Array]:
    return np.tril_indices(size)


@dataclass(frozen=True)
class Pull:
    """A penalty that is the sum of some springs. With none, it is zero."""

    springs: tuple[Spring, ...] = ()

    def terms(self, X: Array, dtype: np.dtype[Any]) -> Terms:
        """Return what the pull adds to the least squares problems of the rows X."""
        lower, count = _lower(X.shape[1]), len(self.springs)
        strengths = np.empty((len(X), count), dtype)
        triangles = np.empty((count, len(lower[0])), dtype)
        shared, own = np.zeros((count, X.shape[1]), dtype), []
        for s, (strength, stiffness, centre) in enumerate(self.springs):
            strengths[:, s], triangles[s] = strength, stiffness[lower]
            if (aim := centre @ stiffness).ndim == 1:
                shared[s] = aim
            else:
                own.append(strength[:, None] * aim)
        cross = strengths @ shared if count else shared
        for each in own:
            cross += each
        return Terms(strengths, triangles, cross)

    def gradient(self, X: Array) -> Array:
        each = [s.strengths[:, None] * ((X - s.centre) @ s.stiffness) for s in self.springs]
        return sum(each, np.zeros(X.shape))

    def value(self, X: Array) -> float:
        def of(spring: Spring) -> float:
            offsets = X - spring.centre
            squares = transposed_times(spring.strengths[:, None] * offsets, offsets)
            return float(np.vdot(squares, spring.stiffness)) / 2

        return sum(map(of, self.springs))
