"""AᵀW where that is too large to hold. A pass leaves its entries and W, to be multiplied later.

Both are far smaller than the product, which is then made one block of columns at a time.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.packed import Rows, read_only
from dnmf._engine.panels import SparsePanel
from dnmf._kernels import packed
from dnmf._kernels.workspace import frozen
from dnmf._storage.scratch import Scratch, Stash
from dnmf._threads import single_threaded_blas
from dnmf._types import Array


class Product(NamedTuple):
    """What a job leaves in `Work.deferred`."""

    A: SparsePanel
    W: Array
    height: int  # of a block


@dataclass(frozen=True)
class Entries:
    """Of one panel, by blocks."""

    starts: Array
    stash: Stash

    @classmethod
    def of(cls, A: SparsePanel, height: int, scratch: Scratch) -> "Entries":
        starts, size = np.zeros(-(-A.shape[1] // height) + 1, np.int64), len(A.values)
        entries = np.empty(size, np.int32), np.empty(size, np.uint16), np.empty_like(A.values)
        csr = A.indptr, A.indices, frozen(A.values, None)
        packed.sort_by_block(csr, height.bit_length() - 1, starts, entries)
        return cls(starts, scratch.put(*entries))

    @property
    def nbytes(self) -> int:
        return self.stash.nbytes

    def within(self, blocks: range) -> "Entries":
        """A copy that has no others."""
        start, stop = self.starts[[blocks.start, blocks.stop]]
        own = tuple(each.copy() for each in self.stash.get(slice(start, stop)))
        return Entries(np.clip(self.starts, start, stop) - start, Stash(own))


@dataclass(frozen=True)
class Deferred:
    """The products of a partition's panels."""

    shape: tuple[int, int] = 0, 0
    dtype: Any = None
    height: int = 0
    loadings: tuple[Stash, ...] = ()
    entries: tuple[Entries, ...] = ()

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self.loadings) + sum(e.nbytes for e in self.entries)

    def __sizeof__(self) -> int:
        return self.nbytes

    def plus(self, product: Product, for_W: Scratch, for_entries: Scratch) -> "Deferred":
        A, W, height = product
        rows = Rows.of(W)
        return Deferred(
            (A.shape[1], W.shape[1]),
            W.dtype,
            height,
            (*self.loadings, for_W.put(*rows, rows.starts())),
            (*self.entries, Entries.of(A, height, for_entries)),
        )

    def within(self, blocks: range) -> "Deferred":
        """Without W, which all blocks share."""
        return replace(self, loadings=(), entries=tuple(e.within(blocks) for e in self.entries))


def block_of(block: int, parts: Sequence[Deferred]) -> Array:
    """These partitions' sum for one block of AᵀW."""
    (n, r), height = parts[0].shape, parts[0].height
    total = np.zeros((min(height, n - block * height), r))
    for part in parts:
        for loadings, entries in zip(part.loadings, part.entries, strict=True):
            own = entries.stash.get(slice(*entries.starts[block : block + 2]))
            if len(own[0]):
                *W, starts = read_only(loadings.get())
                packed.add_products(read_only(own), tuple(W), starts, total)
    return total.astype(parts[0].dtype, copy=False)


def added(first: Array, *others: Array) -> Array:
    return sum(others, first)


def finished(call: Callable[[Array], Any], *terms: Array) -> Any:
    with single_threaded_blas():
        return call(added(*terms))
