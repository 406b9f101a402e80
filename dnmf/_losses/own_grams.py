"""With weights, each row and column of A has its own Gram matrix, stored as a lower triangle.

All of them come from one matrix product: the weights times a *table of pairs*, which has the
entrywise product of each pair of the other factor's columns. For a sparse panel that pays only
while the table is narrow. At higher ranks, each Gram matrix is summed by itself.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._engine.factor import Factor, Whole
from dnmf._engine.panels import Panel, SparsePanel, TransposedProduct
from dnmf._kernels import weighted
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._types import Array


def triangle(size: int) -> int:
    """Return the number of entries in the lower triangle of a square matrix."""
    return math.comb(size + 1, 2)


def is_narrow(factor: Array | Factor) -> bool:
    """Return whether the table of pairs is the quicker way. At fifteen components it is slower."""
    return factor.shape[1] <= 10


def add_grams(indptr: Array, indices: Array, weights: Array, factor: Array, out: Array) -> Array:
    """Add Fᵀ diag(w) F to each row of `out`, for the factor F and each CSR row w of weights."""
    places = frozen(indptr, np.int64), frozen(indices, np.int32)
    weighted.add_own_grams(*places, frozen(weights, out.dtype), frozen(factor, out.dtype), out)
    return out


def _paired(X: Array) -> Array:
    """Return the products of all pairs of X's columns."""
    out = np.empty((len(X), triangle(X.shape[1])), X.dtype)
    weighted.pair_products(np.ascontiguousarray(X), out)
    return out


def row_grams(weights: Panel, Ht: Factor, workspace: Workspace) -> Array:
    """Return each row's Gram matrix. The workspace's next product may overwrite the result."""

    def of_tile(weights: Panel, Ht: Whole) -> Array:
        if not isinstance(weights, SparsePanel) or is_narrow(Ht):
            return weights.times(Ht.once(_paired), workspace)
        shape = weights.shape[0], triangle(Ht.shape[1])
        (grams := workspace.empty("product", shape, Ht.dtype)).fill(0)
        return add_grams(weights.indptr, weights.indices, weights.values, Ht.array, grams)

    return Ht.summed(weights, of_tile)


@dataclass(frozen=True)
class ColumnGrams(TransposedProduct):
    """A panel's term of the Gram matrices of A's columns, from the panel of weights and W."""

    def added_to(self, total: Any, workspace: Workspace) -> Any:
        A, W = self.A, self.factor
        if not isinstance(A, SparsePanel) or is_narrow(W):
            return TransposedProduct(A, _paired(W)).added_to(total, workspace)
        if total is None:
            total = np.zeros((A.shape[1], triangle(W.shape[1])), W.dtype)
        csc = A.block().tocsc()
        return add_grams(csc.indptr, csc.indices, csc.data, W, np.ascontiguousarray(total))
