"""ARkNLS: block coordinate descent, each block of k columns solved in closed form.

After Chu, Shi, Eswar and Park, "An alternating rank-k nonnegative least squares framework
(ARkNLS) for nonnegative matrix factorization".
"""

from functools import cache, lru_cache
from typing import Any

import numpy as np

from dnmf._kernels import sweep as kernels
from dnmf._kernels.workspace import frozen
from dnmf._solvers.base import Sweeps, unit_diagonal
from dnmf._types import Array

# The largest `block_size` that a user may ask for. The recursion takes 2ᵏ − 1 steps for a block of
# k columns, so its cost doubles with each column more.
MAX_BLOCK_SIZE = 8
# The compiled kernel has the closed form written out for blocks of up to this many columns. Larger
# blocks use the recursion, in NumPy.
_UNROLLED = 3

# Below this determinant of a block's scaled Gram matrix, round-off in the closed form can raise
# the error. Such a block is swept column by column, which always descends. The keys are the
# dtype's item size: 4 for float32 and 8 for float64.
_SOUND_DETERMINANT = {4: 1e-4, 8: 1e-10}


@cache
def blocks(r: int, size: int) -> Array:
    """Each block's columns. Where the size does not divide r, the last overlaps the one before."""
    size = min(size, r)
    return np.minimum(np.arange(0, r, size), r - size)[:, None] + np.arange(size)


def doubtful_blocks(gram: Array, size: int, dtype: np.dtype[Any]) -> Array:
    """The numbers of the blocks that are singular or too ill-conditioned for the closed form."""
    columns = blocks(len(gram), size)
    if columns.shape[1] > _UNROLLED:
        found = np.linalg.det(unit_diagonal(gram)[0][columns[:, :, None], columns[:, None, :]])
    else:
        kernels.determinants(frozen(gram, None), columns, found := np.empty(len(columns)))
    return (found < _SOUND_DETERMINANT[dtype.itemsize]).nonzero()[0]


def _spans(gram: Array, size: int, dtype: np.dtype[Any]) -> Array:
    """The first column and size of each update in a sweep."""
    columns, doubtful = blocks(len(gram), size), doubtful_blocks(gram, size, dtype)
    if columns.shape[1] > _UNROLLED:  # many columns make a small determinant even when sound
        scaled = unit_diagonal(gram)[0][columns[doubtful, :, None], columns[doubtful, None, :]]
        doubtful = doubtful[np.linalg.eigvalsh(scaled)[:, 0] < _SOUND_DETERMINANT[dtype.itemsize]]
    return _spans_apart(len(gram), size, tuple(doubtful.tolist()))


@lru_cache(256)
def _spans_apart(r: int, size: int, doubtful: tuple[int, ...]) -> Array:
    spans: list[tuple[int, int]] = []
    for number, block in enumerate(blocks(r, size).tolist()):
        spans += [(j, 1) for j in block] if number in doubtful else [(block[0], len(block))]
    return np.array(spans, np.intp)


@lru_cache(1024)
def _orders(updates: int, sweeps: Sweeps) -> Array:
    """For each sweep, the order of its updates."""
    orders = np.tile(np.arange(updates), (sweeps.count, 1))
    if sweeps.shuffle is None:
        return orders
    return np.random.default_rng(sweeps.shuffle).permuted(orders, axis=1)


def tables(gram: Array, dtype: np.dtype[Any], sweeps: Sweeps, size: int) -> tuple[Array, ...]:
    """What the sweep kernels need of a Gram matrix, worked out once in float64."""
    # The closed form divides by the columns' squared lengths. One below this could make the
    # quotients overflow, so its column is treated as zero.
    vanished = 4e-29 if dtype.itemsize == 4 else 2e-231
    if min(gram.diagonal().tolist()) < vanished:
        alive = gram.diagonal() >= vanished
        gram = gram * np.outer(alive, alive)
    spans = _spans(gram, size, dtype)
    couplings = np.zeros((len(spans), len(gram), _UNROLLED), dtype)
    quotients = np.zeros((len(spans), kernels.QUOTIENTS), dtype)
    kernels.tabulate(frozen(gram, None), spans, couplings, quotients)
    return spans, couplings, quotients, _orders(len(spans), sweeps)


class Unrolled:
    """Blocks of up to three columns, on the compiled kernel."""

    def __init__(self, gram: Array, dtype: np.dtype[Any], sweeps: Sweeps, size: int) -> None:
        self.tables = tables(gram, dtype, sweeps, size)

    def __call__(self, X: Array, cross: Array) -> None:
        kernels.sweep(X, cross, *self.tables)


class Recursive:
    """Blocks of any size, by the paper's recursion on all rows at once."""

    def __init__(self, gram: Array, dtype: np.dtype[Any], sweeps: Sweeps, size: int) -> None:
        spans = _spans(gram, size, dtype)
        self.gram, self.spans = gram, spans[_orders(len(spans), sweeps).ravel()]

    def __call__(self, X: Array, cross: Array) -> None:
        Xt = X.T.astype(np.float64, order="C")
        for first, size in self.spans.tolist():
            block = slice(first, first + size)
            Xt[block] = 0
            Xt[block] = _solve(self.gram[block, block], cross.T[block] - self.gram[block] @ Xt)
        X[:] = Xt.T


def _solve(M: Array, c: Array) -> Array:
    """Minimize ½ yᵀMy − cᵀy over y ≥ 0, for each column of c."""
    leading, m, d = M[:-1, :-1], M[:-1, -1:], M[-1, -1]
    if len(M) == 1:
        return np.maximum(c / d, 0) if d > 0 else np.zeros_like(c)
    guess = _solve(leading - m @ m.T / d, c[:-1] - m / d * c[-1])
    last = np.maximum((c[-1:] - m.T @ guess) / d, 0)
    return np.vstack([_solve(leading, c[:-1] - m * last), last])


def prepare(gram: Array, dtype: np.dtype[Any], sweeps: Sweeps, size: int) -> Unrolled | Recursive:
    return (Unrolled if min(size, len(gram)) <= _UNROLLED else Recursive)(gram, dtype, sweeps, size)
