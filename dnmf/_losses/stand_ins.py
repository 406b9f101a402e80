"""Make r rows of W that stand in for all the rows that a model has seen.

They are made from WᵀW and W's column sums, and each comes with the number of rows that it counts
as. Weighted by those counts, they give H about the same loss as the old rows did.
"""

import numpy as np

from dnmf._solvers.base import unit_diagonal
from dnmf._types import Array

_ROUNDS = 300  # multiplicative updates in the search for a nonnegative root


def ratio(above: Array, below: Array) -> Array:
    """Return above / below, with zeros where `below` is not positive."""
    return np.divide(above, below, out=np.zeros(np.shape(above)), where=below > 0)


def for_squares(gram: Array, sums: Array) -> tuple[Array, Array]:
    """Return rows and counts for the squared error, which depends on the old W only through WᵀW.

    The rows reproduce that matrix, and the counts are chosen to give the column sums as well.
    """
    root = _nonnegative_root(gram)
    scale = ratio(sums, root.sum(axis=0))
    return ratio(root, scale[:, None]), scale**2


def pure(gram: Array, sums: Array) -> tuple[Array, Array]:
    """Return rows and counts for the KL loss. Each row has a single component.

    This loss needs only the column sums to be right. The counts are chosen to give the columns'
    squared norms as well.
    """
    typical = ratio(gram.diagonal(), sums)
    return np.diag(typical), ratio(sums, typical)


def mixed(gram: Array, sums: Array, rows: float) -> tuple[Array, Array]:
    """Return rows and counts for the other losses, which also depend on the size of each row.

    Each row is one from `pure` with a tenth of the mean row mixed in, so that it has a typical size
    and is led by one component. The counts add up to the number of old rows.
    """
    W, counts = pure(gram, sums)
    return 0.9 * W + 0.1 * sums / rows, rows * counts / (counts.sum() or 1)


def _nonnegative_root(gram: Array) -> Array:
    """Return an R ≥ 0 for which RᵀR is near the Gram matrix.

    It is exact if the symmetric square root has no negative entries. Otherwise that root is
    clipped, and refined by the multiplicative updates of symmetric NMF.
    """
    scaled, lengths = unit_diagonal(gram)
    values, vectors = np.linalg.eigh(scaled)
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    if root.min() < -1e-9:
        root = np.maximum(root, 1e-3)  # multiplicative updates could not leave a zero
        for _ in range(_ROUNDS):
            root *= 0.5 + 0.5 * (root @ scaled) / np.maximum(root @ (root.T @ root), 1e-300)
    return np.maximum(root, 0) * lengths
