"""Weights give each row and each column a Gram matrix of its own, stored as a lower triangle.

All of them are one product of the weights with the other factor's pairs of columns. For a sparse
panel that pays only while the table of pairs is narrow. Beyond that, each is summed by itself.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dnmf._engine.panels import Panel, SparsePanel, TransposedProduct
from dnmf._kernels import weighted
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._types import Array

_NARROW = 64  # pairs, which ten components have; at fifteen the table is slower


def triangle(size: int) -> int:
    return math.comb(size + 1, 2)


def is_narrow(factor: Array) -> bool:
    return triangle(factor.shape[1]) <= _NARROW


def add_grams(indptr: Array, indices: Array, weights: Array, factor: Array, out: Array) -> Array:
    places = frozen(indptr, np.int64), frozen(indices, np.int32)
    weighted.add_own_grams(*places, frozen(weights, out.dtype), frozen(factor, out.dtype), out)
    return out


def _paired(X: Array) -> Array:
    out = np.empty((len(X), triangle(X.shape[1])), X.dtype)
    weighted.pair_products(np.ascontiguousarray(X), out)
    return out


@dataclass(frozen=True)
class RowGrams:
    Ht: Array

    @cached_property
    def _pairs(self) -> Array:
        return _paired(self.Ht)

    def of(self, weights: Panel, workspace: Workspace) -> Array:
        """They last until the workspace's next product."""
        if not isinstance(weights, SparsePanel) or is_narrow(self.Ht):
            return weights.times(self._pairs, workspace)
        shape = weights.shape[0], triangle(self.Ht.shape[1])
        (grams := workspace.empty("product", shape, self.Ht.dtype)).fill(0)
        return add_grams(weights.indptr, weights.indices, weights.values, self.Ht, grams)


@dataclass(frozen=True)
class ColumnGrams(TransposedProduct):
    """Their term of a pass's sums, from the panel of weights and W."""

    def added_to(self, total: Any, workspace: Workspace) -> Any:
        A, W = self.A, self.factor
        if not isinstance(A, SparsePanel) or is_narrow(W):
            return TransposedProduct(A, _paired(W)).added_to(total, workspace)
        if total is None:
            total = np.zeros((A.shape[1], triangle(W.shape[1])), W.dtype)
        csc = A.block().tocsc()
        return add_grams(csc.indptr, csc.indices, csc.data, W, np.ascontiguousarray(total))
