"""Sums such as AᵀW where they are too large to hold, and so are made one block at a time.

A job returns such a term as it always does, as a `TransposedProduct`. The pass then only stashes
the panel and its W, and the total that the method gets holds a `Deferred` in place of an array.
`Blocking.make` multiplies them out, block by block, just before a step needs each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dnmf._engine import sums
from dnmf._engine.block import ONE_BLOCK
from dnmf._engine.packed import Entries, Packed
from dnmf._engine.panels import DensePanel, Panel, SparsePanel, TransposedProduct
from dnmf._kernels.workspace import Workspace, frozen
from dnmf._storage.scratch import Scratch, Stash
from dnmf._types import Array


@dataclass(frozen=True)
class _Term:
    """One panel's `TransposedProduct`, stashed so that each block can be read by itself."""

    kind: type[TransposedProduct]
    A: Stash  # the `Entries` of a sparse panel, or the values of a dense one
    factor: Stash  # packed
    ones: Array  # as many as the factor has columns, in its type

    @classmethod
    def of(cls, term: TransposedProduct, height: int, scratch: Scratch) -> "_Term":
        A, factor = term.A, term.factor
        arrays = Entries.of(A, height) if isinstance(A, SparsePanel) else (A.values,)
        ones = np.ones(factor.shape[1], factor.dtype)
        return cls(type(term), scratch.put(*arrays), scratch.put(*Packed.of(factor)), ones)

    def added_to(self, total: Any, number: int, columns: slice, plain: Array) -> Any:
        """Add its part of one block to `total`, or to `plain` if that is quicker."""
        A, W = self.A.views(), Packed(*self.factor.views())
        panel: Panel
        if len(A) == 1:
            rows, panel = np.arange(len(W.counts)), DensePanel(values=A[0][:, columns])
        else:
            rows, places, values = Entries(*A).of_block(number)
            if self.kind is TransposedProduct:  # this kernel needs no unpacking of W
                W.add_products(places, rows, values, plain)
                return total
            rows, starts = np.unique(rows, return_index=True)
            indptr, shape = frozen(np.append(starts, len(values)), None), (len(rows), len(plain))
            panel = SparsePanel(indptr=indptr, indices=places, values=values, shape=shape)
        term = self.kind(panel.expanded(self.ones.dtype), W.unpacked(rows, self.ones))
        return term.added_to(total, Workspace())


@dataclass(frozen=True)
class Deferred:
    """A sum of terms that have yet to be multiplied out."""

    terms: tuple[_Term, ...] = ()  # those that are in this process
    # On a cluster the terms stay with their partitions, and this is their place in each one's list.
    slot: int | None = None
    cluster: Any = None  # the scheduler that can reach those partitions

    def __add__(self, other: "Deferred") -> "Deferred":
        return replace(other if self.slot is None else self, terms=self.terms + other.terms)

    @property
    def nbytes(self) -> int:
        return sum(term.A.nbytes + term.factor.nbytes for term in self.terms)

    def block(self, number: int, columns: slice) -> Array | None:
        """Return one block of the sum of the terms that are here, or None if there are none."""
        if not self.terms:
            return None
        ones, total = self.terms[0].ones, None
        plain = np.zeros((columns.stop - columns.start, len(ones)))  # long sums need float64
        for term in self.terms:
            total = term.added_to(total, number, columns, plain)
        if total is None:
            return plain.astype(ones.dtype, copy=False)
        return sums.combine([total, plain if self.terms[0].kind is TransposedProduct else None])


def deferring(height: int, in_memory: float) -> Callable[[Any], Any]:
    """Return a function that stashes the products in a job's term that have over `height` rows."""
    if height == ONE_BLOCK:
        return lambda term: term
    scratch = Scratch.shared(in_memory)

    def deferred(term: TransposedProduct) -> Any:
        if term.A.shape[1] <= height:
            return term
        return Deferred(tuple(_Term.of(part, height, scratch) for part in term.parts()))

    return lambda term: sums.replaced(term, TransposedProduct, deferred)


def left_behind(total: Any, stay: list[Deferred], height: int) -> Any:
    """Return a partition's total without its deferred terms, which are moved to `stay`.

    The total lies on its worker until the next pass. So its arrays that are longer than a block,
    such as the squares of all columns, wait on the disk until they are added up.
    """

    def slot(terms: Deferred) -> Deferred:
        stay.append(terms)
        return Deferred(slot=len(stay) - 1)

    def stashed(array: Array) -> Any:
        return Scratch(0).put(array) if len(array) > height else array

    return sums.replaced(sums.replaced(total, Deferred, slot), np.ndarray, stashed)
