"""A few rows that stand in for all the rows that a model has seen, so that it can learn more.

They are mixtures of its components, made from WᵀW or from W's column sums. Their own W is free,
as that of the old rows would be. So an old component can merge into others, at its true cost.
"""

from typing import Any

import numpy as np

from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array

_ROUNDS = 300


def loadings(beta: float, gram: Any, totals: list[float], rows: float) -> tuple[Array, Array]:
    """The stand-ins' rows of W, and a weight for each."""
    sums = np.array(totals)
    if beta == 2:
        return _nonnegative_root(gram), np.ones(len(gram))
    if beta == 1:
        return np.diag(sums), np.ones(len(sums))
    # Other losses depend on a row's size. So these are of a typical one, each led by a component.
    means = sums / rows
    leading = np.divide(gram.diagonal(), sums, out=np.zeros(len(sums)), where=sums > 0)
    shares = np.divide(means, leading, out=np.zeros(len(sums)), where=leading > 0)
    return np.diag(0.9 * leading) + 0.1 * means, rows * shares / (shares.sum() or 1)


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
