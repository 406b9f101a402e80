"""Quadratic pulls on the rows of a factor."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel, SparsePanel
from dnmf._kernels import weighted
from dnmf._kernels.tall import transposed_times
from dnmf._types import Array


def counts_of(A: Panel) -> Array:
    """How much of each row is observed: the sum of its weights."""
    assert A.weights is not None
    if isinstance(A, SparsePanel):
        return weighted.row_sums(A.indptr, A.weights)
    return A.weights.sum(axis=1, dtype=np.float64)


class Spring(NamedTuple):
    """½ strength (x − centre)ᵀ stiffness (x − centre), for each row x."""

    strengths: Array  # one for each row
    stiffness: Array
    centre: Array  # one for all rows, or one for each


class Terms(NamedTuple):
    """A pull adds strengths @ triangles to the rows' Gram matrices, and this cross to theirs."""

    strengths: Array
    triangles: Array
    cross: Array


@cache
def _lower(size: int) -> tuple[Array, Array]:
    return np.tril_indices(size)


@dataclass(frozen=True)
class Pull:
    """A sum of springs."""

    springs: tuple[Spring, ...] = ()

    def terms(self, X: Array, dtype: np.dtype[Any]) -> Terms:
        """Return what it adds to the least squares problems of these rows."""
        lower, count = _lower(X.shape[1]), len(self.springs)
        strengths, triangles = (
            np.empty((len(X), count), dtype),
            np.empty((count, len(lower[0])), dtype),
        )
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
