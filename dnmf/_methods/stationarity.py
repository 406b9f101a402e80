"""From gradients and Gram matrices to a `Diagnosis`."""

import numpy as np

from dnmf._records import Diagnosis
from dnmf._solvers.base import project_gradient, unit_diagonal
from dnmf._types import Array

_DUPLICATE = 0.999
_DEAD = 1e-7  # of the largest component's norm: lost in float32's round-off


def violations(X: Array, gradient: Array) -> Array:
    """The squared norms of the projected gradient and of X ∘ gradient. They add over rows."""
    gradient = gradient.astype(np.float64, copy=False)
    return np.array([np.square(project_gradient(X, gradient)).sum(), np.square(X * gradient).sum()])


def diagnose(
    of_W: Array, Ht: Array, gradient: Array, gram_W: Array, gram_H: Array, fixed: int
) -> Diagnosis:
    """From W's `violations` and H's gradient. Fixed rows of H need not be stationary."""
    return _diagnosis(of_W + violations(Ht[:, fixed:], gradient[:, fixed:]), gram_W, gram_H)


def _diagnosis(squares: Array, gram_W: Array, gram_H: Array) -> Diagnosis:
    sizes = np.sqrt(gram_W.diagonal()) * np.sqrt(gram_H.diagonal())
    alive = sizes > _DEAD * sizes.max()
    cosines = np.maximum(unit_diagonal(gram_W)[0], unit_diagonal(gram_H)[0])
    pairs = np.argwhere(np.triu((cosines > _DUPLICATE) & alive & alive[:, None], 1))
    return Diagnosis(
        projected_gradient=float(np.sqrt(squares[0])),
        complementarity=float(np.sqrt(squares[1])),
        condition_W=float(np.linalg.cond(gram_W)),
        condition_H=float(np.linalg.cond(gram_H)),
        dead=tuple(np.flatnonzero(~alive).tolist()),
        duplicates=tuple((i, j) for i, j in pairs.tolist()),
    )
