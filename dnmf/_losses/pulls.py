"""Quadratic pulls on the rows of a factor."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import Panel, SparsePanel
from dnmf._kernels import weighted
from dnmf._kernels.tall import transposed_times
from dnmf._kernels.workspace import Workspace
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


@dataclass(frozen=True)
class Pull:
    """A sum of springs. Its Gram matrices and products add to those of the rows' own entries."""

    springs: tuple[Spring, ...]

    def grams(self, group: Array, workspace: Workspace, dtype: np.dtype[Any]) -> Array:
        """For these components, as lower triangles."""
        i, j = np.tril_indices(len(group))
        each = np.array([spring.stiffness[group[i], group[j]] for spring in self.springs], dtype)
        strengths = np.array([spring.strengths for spring in self.springs], dtype).T
        return np.matmul(
            strengths, each, out=workspace.empty("grams", (len(strengths), len(i)), dtype)
        )

    def cross(self, X: Array, group: Array) -> Array:
        """For these components, with the others held where X has them."""
        others, total = None, np.zeros((len(X), len(group)), X.dtype)
        if len(group) < X.shape[1]:
            others = X.copy()
            others[:, group] = 0
        for strengths, stiffness, centre in self.springs:
            if (aim := centre if others is None else centre - others).any():
                total += strengths.astype(X.dtype)[:, None] * (aim @ stiffness[:, group]).astype(
                    X.dtype
                )
        return total

    def gradient(self, X: Array) -> Array:
        return np.sum(
            [s.strengths[:, None] * ((X - s.centre) @ s.stiffness) for s in self.springs], 0
        )

    def value(self, X: Array) -> float:
        def of(spring: Spring) -> float:
            offsets = X - spring.centre
            squares = transposed_times(spring.strengths[:, None] * offsets, offsets)
            return float(np.vdot(squares, spring.stiffness)) / 2

        return sum(map(of, self.springs))
