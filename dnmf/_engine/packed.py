"""Compact layouts for an Hᵀ that is cut into blocks of rows, and for the A that it multiplies.

`Packed` holds a factor's rows without their zeros. `Entries` holds some rows of a sparse A, sorted
by the block of Hᵀ that each entry's column falls in.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dnmf._engine.panels import SparsePanel
from dnmf._kernels import packed
from dnmf._kernels.workspace import frozen
from dnmf._types import Array


class Packed(NamedTuple):
    """Rows of a factor without their zeros, as in CSR. Nine tenths of a corpus's H are zeros."""

    counts: Array  # the number of nonzeros in each row
    components: Array  # the column of each nonzero
    values: Array
    starts: Array  # where each row begins in `components` and `values`

    @classmethod
    def of(cls, X: Array) -> "Packed":
        kind, size = np.min_scalar_type(X.shape[1]), np.count_nonzero(X)
        # The kernel writes each entry before it tests for zero, so it needs one spare place.
        counts, components = np.empty(len(X), kind), np.empty(size + 1, kind)
        packed.pack(frozen(X, None), counts, components, values := np.empty(size + 1, X.dtype))
        return cls.indexed(counts, components[:size], values[:size])

    @classmethod
    def indexed(cls, counts: Array, components: Array, values: Array) -> "Packed":
        """Make packed rows from the three arrays that are stored and sent; `starts` is derived."""
        return cls(counts, components, values, np.cumsum(counts, dtype=np.int64) - counts)

    @classmethod
    def joined(cls, parts: Iterable["Packed"]) -> "Packed":
        return cls.indexed(*map(np.concatenate, zip(*(part[:3] for part in parts), strict=True)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed.indexed, self[:3]

    def for_kernels(self) -> tuple[Array, ...]:
        """Return the arrays as read-only views, so that each kernel is compiled only once."""
        return tuple(frozen(each, None) for each in self)

    def take(self, numbers: Array) -> "Packed":
        """Return a copy of the rows with these numbers, still packed."""
        size = (counts := self.counts[numbers]).sum(dtype=np.int64)
        components, values = np.empty(size, counts.dtype), np.empty(size, self.values.dtype)
        packed.take(self.for_kernels(), numbers, components, values)
        return Packed.indexed(counts, components, values)

    def unpacked(self, numbers: Array, scale: Array, out: Array | None = None) -> Array:
        """Return the rows with these numbers as a dense array, with each column times its `scale`.

        The array gets its width and dtype from `scale`.
        """
        out = np.empty((len(numbers), len(scale)), scale.dtype) if out is None else out
        packed.unpack(self.for_kernels(), numbers.astype(np.int64, copy=False), scale, out)
        return out

    def add_products(self, targets: Array, sources: Array, values: Array, out: Array) -> None:
        """For each p, add values[p] times the row sources[p] to the row targets[p] of `out`."""
        entries = (frozen(each, None) for each in (targets, sources, values))
        packed.add_products(*entries, self.for_kernels(), out)


class Entries(NamedTuple):
    """The entries of a sparse panel, sorted by blocks of columns and within a block by row."""

    starts: Array  # where each block's entries begin, and then where the last block's end
    rows: Array
    columns: Array  # counted from the first column of the block
    values: Array

    @classmethod
    def of(cls, A: SparsePanel, width: int) -> "Entries":
        """Sort a panel's entries into blocks of `width` columns, which must be a power of two."""
        starts, size = np.zeros(-(-A.shape[1] // width) + 1, np.int64), len(A.values)
        entries = np.empty(size, np.int32), np.empty(size, np.int32), np.empty_like(A.values)
        csr = A.indptr, A.indices, frozen(A.values, None)
        packed.sort_by_block(csr, width.bit_length() - 1, starts, entries)
        return cls(starts, *entries)

    def of_block(self, number: int) -> tuple[Array, Array, Array]:
        """Return the rows, columns and values of one block."""
        own = slice(*self.starts[number : number + 2])
        return self.rows[own], self.columns[own], self.values[own]
