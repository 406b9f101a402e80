"""A nonnegative U with UUᵀ ≈ exp(X), entry by entry, for a positive semidefinite X.

As described by Chachuat, Colombo and Petri, "Non Negative Matrix Factorization". exp(X) is the
entrywise product of exp(vvᵀ) over X's scaled eigenvectors v, and each of those has a series with
nonnegative terms. The product's columns multiply without bound, so the light ones are merged.
"""

import math

import numpy as np

from dnmf._types import Array

# The truncated series of `_series` is accurate while no eigenvalue of X is larger than this.
# `fit_symmetric` warns if one is.
SOUND_EIGENVALUE = 1.0


def factorize(X: Array, r: int) -> Array:
    values, vectors = np.linalg.eigh(X)
    U = np.ones((len(X), 1))
    # Merging loses accuracy, so even for a small r many columns are kept until the end.
    carried_columns = max(r, 128)
    for value, vector in zip(values[::-1], vectors.T[::-1], strict=True):
        if value <= 1e-9:
            break
        products = U[:, :, None] * _series(math.sqrt(value) * vector)[:, None, :]
        U = _merged(products.reshape(len(X), -1), carried_columns)
    U = _merged(U, r)
    return np.pad(U, ((0, 0), (0, r - U.shape[1])))


def _series(v: Array, length: int = 6) -> Array:
    """exp(vvᵀ) = exp(−M²) zzᵀ ∘ exp(yyᵀ), for y = v + M ≥ 0 and z = exp(−Mv).

    Return a column for each of the first `length` terms of the Taylor series of exp(yyᵀ).
    """
    v = v if -v.min() <= v.max() else -v
    shift = max(-v.min(), 0.0)  # the least M that will do, which keeps the series short
    powers = np.arange(length)
    terms = (v + shift)[:, None] ** powers / np.sqrt([math.factorial(k) for k in powers])
    return np.exp(-shift * v - shift**2 / 2)[:, None] * terms


def _merged(U: Array, count: int) -> Array:
    """Fold each light column into the heavy one nearest in angle, keeping the diagonal of UUᵀ."""
    norms = np.linalg.norm(U, axis=0)
    order = np.argsort(-norms, kind="stable")[: np.count_nonzero(norms)]
    heavy, light = order[:count], order[count:]
    nearest = (U[:, light].T @ (U[:, heavy] / norms[heavy])).argmax(axis=1)
    return np.sqrt(U[:, heavy] ** 2 + U[:, light] ** 2 @ np.eye(len(heavy))[nearest])
