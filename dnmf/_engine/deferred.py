"""Sums such as AᵀW that are too large for memory, and so are computed one block at a time.

A job returns each panel's term of such a sum in the usual way, as a `TransposedProduct`. If Hᵀ is
in blocks of rows, the pass does not multiply the term out but only stores the panel and its W. The
pass's total then holds a `Deferred` in place of an array. `Blocking.make` computes each block of
the sum just before a step needs it.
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
    """One panel's `TransposedProduct`, stored so that each block can be computed by itself."""

    kind: type[TransposedProduct]  # the term's class, since a subclass computes another product
    A: Stash  # the `Entries` of a sparse panel, or the values of a dense one
    factor: Stash  # the panel's rows of W, as the arrays of `Packed`
    ones: Array  # the scale for unpacking W, which also records its width and dtype

    @classmethod
    def of(cls, term: TransposedProduct, height: int, scratch: Scratch) -> "_Term":
        A, factor = term.A, term.factor
        arrays = Entries.of(A, height) if isinstance(A, SparsePanel) else (A.values,)
        ones = np.ones(factor.shape[1], factor.dtype)
        return cls(type(term), scratch.put(*arrays), scratch.put(*Packed.of(factor)), ones)

    def added_to(self, total: Any, number: int, columns: slice, plain: Array) -> Any:
        """Add this term's part of block `number`, which covers these columns of A. Return `total`.

        An ordinary product with a sparse panel is added in place to `plain`, a float64 array with a
        row for each of the columns. Any other is added to `total`, which begins as None.
        """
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
    """A sum of terms that have yet to be multiplied out.

    On a cluster the terms stay on the workers, in their partitions' results. The next pass replaces
    those, so the sum must be used before then. `Blocking.of_sum` makes a lasting copy.
    """

    terms: tuple[_Term, ...] = ()  # the terms that are in this process
    # If workers hold terms, the index of this sum in each partition's `Cache.deferred`.
    slot: int | None = None
    by_blocks: Any = None  # runs a step on those workers, as `Cluster.by_blocks` describes

    def __add__(self, other: "Deferred") -> "Deferred":
        """Join the local terms. If both sums have a slot, the two are taken to be the same."""
        return replace(other if self.slot is None else self, terms=self.terms + other.terms)

    @property
    def nbytes(self) -> int:
        return sum(term.A.nbytes + term.factor.nbytes for term in self.terms)

    def block(self, number: int, columns: slice) -> Array | None:
        """Return one block of the sum of this process's terms, or None if it has none."""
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
    """Return a function that defers each product with over `height` rows in a job's result.

    The deferred terms take up to `in_memory` bytes of memory together, and the rest go to disk.
    """
    if height == ONE_BLOCK:
        return lambda term: term
    scratch = Scratch.shared(in_memory)

    def deferred(term: TransposedProduct) -> Any:
        if term.A.shape[1] <= height:
            return term
        return Deferred(tuple(_Term.of(part, height, scratch) for part in term.parts()))

    return lambda term: sums.replaced(term, TransposedProduct, deferred)


def left_behind(total: Any, stay: list[Deferred], height: int) -> Any:
    """Return a partition's total in the form that is sent on, without its deferred terms.

    The terms are appended to `stay`, and the total records only their indices there.

    The total lies on its worker until the next pass. So any of its arrays that is longer than a
    block, such as the squares of all columns, waits on disk until it is added up.
    """

    disk = Scratch(0)

    def slot(terms: Deferred) -> Deferred:
        stay.append(terms)
        return Deferred(slot=len(stay) - 1)

    def stashed(array: Array) -> Any:
        return disk.put(array) if len(array) > height else array

    return sums.replaced(sums.replaced(total, Deferred, slot), np.ndarray, stashed)
