"""A few rows of W that stand in for all the rows that a model has seen, each with its count.

They are made from WᵀW and W's column sums. Counted so often, they give H about the same loss as
the old rows did.
"""

import numpy as np

from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array

_ROUNDS = 300


def ratio(above: Array, below: Array) -> Array:
    return np.divide(above, below, out=np.zeros(np.shape(above)), where=below > 0)


def for_squares(gram: Array, sums: Array) -> tuple[Array, Array]:
    """The squared error depends on WᵀW alone. The counts are chosen to give the sums as well."""
    root = _nonnegative_root(gram)
    scale = ratio(sums, root.sum(axis=0))
    return ratio(root, scale[:, None]), scale**2


def pure(gram: Array, sums: Array) -> tuple[Array, Array]:
    """The KL loss depends on the sums alone. The counts are chosen to give the squares as well."""
    typical = ratio(gram.diagonal(), sums)
    return np.diag(typical), ratio(sums, typical)


def mixed(gram: Array, sums: Array, rows: float) -> tuple[Array, Array]:
    """Other losses depend on a row's size. These are of a typical one, each led by a component."""
    W, counts = pure(gram, sums)
    return 0.9 * W + 0.1 * sums / rows, rows * counts / (counts.sum() or 1)


def _nonnegative_root(gram: Array) -> Array:
    """R ≥ 0 with RᵀR near the Gram matrix. It is exact where the square root has no negatives."""
    scaled, lengths = unit_diagonal(gram)
    values, vectors = np.linalg.eigh(scaled)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    if root.min() < -1e-9:
        root = np.maximum(root, 1e-3)
        for _ in range(_ROUNDS):
            root *= 0.5 + 0.5 * (root @ scaled) / np.maximum(root @ (root.T @ root), 1e-300)
    return np.maximum(root, 0) * lengths
