"""A wide Hᵀ without its zeros, in blocks. Beyond a few, they wait on this process's disk."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import psutil

from dnmf._kernels import packed
from dnmf._kernels.workspace import frozen
from dnmf._storage.scratch import Scratch, Stash
from dnmf._threads import parallel_gram
from dnmf._types import Array

BLOCK_BYTES = 16_000_000  # with its zeros


def block_height(r: int, dtype: np.dtype[Any]) -> int:
    """A power of two, and so low that two bytes can number a block's rows."""
    return 2 ** int(np.clip(math.log2(BLOCK_BYTES / (r * dtype.itemsize)), 0, 16))


def read_only(arrays: Iterable[Array]) -> tuple[Array, ...]:
    """As the kernels take them."""
    return tuple(frozen(each, None) for each in arrays)


class Moments(NamedTuple):
    gram: Array
    sums: Array  # of the columns


class Rows(NamedTuple):
    counts: Array
    components: Array
    values: Array

    @classmethod
    def of(cls, X: Array) -> "Rows":
        kind, size = np.min_scalar_type(X.shape[1]), np.count_nonzero(X)
        counts, components = np.empty(len(X), kind), np.empty(size + 1, kind)
        packed.pack(frozen(X, None), counts, components, values := np.empty(size + 1, X.dtype))
        return cls(counts, components[:size], values[:size])

    @classmethod
    def joined(cls, parts: Iterable["Rows"]) -> "Rows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def starts(self) -> Array:
        return np.cumsum(self.counts, dtype=np.int64) - self.counts

    def take(self, rising: Array) -> "Rows":
        size = (counts := self.counts[rising]).sum(dtype=np.int64)
        taken = counts, np.empty(size, counts.dtype), np.empty(size, self.values.dtype)
        packed.take(read_only(self), rising, taken)
        return Rows(*taken)

    def placed(self, rising: Array, height: int) -> "Rows":
        """Among so many rows, of which the others are empty."""
        counts = np.zeros(height, self.counts.dtype)
        counts[rising] = self.counts
        return self._replace(counts=counts)

    def dense(self, background: Array) -> Array:
        out = np.empty((len(self.counts), len(background)), self.values.dtype)
        self.reader(background)(np.arange(len(out)), out)
        return out

    def reader(self, background: Array) -> Callable[[Array, Array], None]:
        """A function that copies the rows with some numbers into an array."""
        rows, starts, filling = (
            read_only(self),
            self.starts(),
            frozen(background, self.values.dtype),
        )
        return lambda numbers, out: packed.unpack(rows, starts, numbers, filling, out)


@dataclass(frozen=True, eq=False)
class Packed:
    """It stands in for an array where that is indexed by rows, or scaled by columns."""

    stashes: tuple[Stash, ...]
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    height: int  # of a block
    moments: Moments
    background: Array  # what a row is that has no entries
    scale: Array | None = None  # that the stashed values have yet to be multiplied by

    @classmethod
    def of(cls, parts: Iterable[Rows], r: int, background: Array | None = None) -> "Packed":
        """All parts but the last have `block_height` rows."""
        scratch, stashes, lower, sums = Scratch(), [], np.zeros((r, r)), np.zeros(r)
        n = empty = 0
        for part in parts:
            stashes.append(scratch.put(*part))
            packed.add_moments(read_only(part), lower, sums)
            n, empty = n + len(part.counts), empty + int((part.counts == 0).sum())
        dtype, usual = part.values.dtype, np.zeros(r) if background is None else background
        usual = usual.astype(dtype).astype(np.float64)
        gram = lower + np.tril(lower, -1).T + empty * np.outer(usual, usual)
        moments = Moments(gram, sums + empty * usual)
        return cls(tuple(stashes), (n, r), dtype, block_height(r, dtype), moments, usual)

    @classmethod
    def from_rows(cls, rows: Rows, r: int, background: Array | None = None) -> "Packed":
        height = block_height(r, rows.values.dtype)
        cuts = rows.starts()[height::height]
        counts = np.split(rows.counts, range(height, len(rows.counts), height))
        parts = map(Rows, counts, np.split(rows.components, cuts), np.split(rows.values, cuts))
        return cls.of(parts, r, background)

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array]) -> "Packed":
        rows, background = Rows(*(arrays[name] for name in Rows._fields)), arrays["background"]
        return cls.from_rows(rows, len(background), background)

    def arrays(self) -> dict[str, Array]:
        """As checkpoints and pickles store it."""
        return Rows.joined(self.parts())._asdict() | {"background": self.background}

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def nbytes(self) -> int:
        """In memory."""
        return sum(stash.nbytes for stash in self.stashes)

    def __mul__(self, scale: Array) -> "Packed":
        gram, sums = self.moments
        return replace(
            self,
            moments=Moments(gram * np.outer(scale, scale), sums * scale),
            background=self.background * scale,
            scale=(scale if self.scale is None else self.scale * scale).astype(self.dtype),
        )

    def __truediv__(self, scale: Array) -> "Packed":
        return self * (1 / scale.astype(np.float64))

    def __getitem__(self, numbers: Array) -> Array:
        rising, order = np.unique(np.asarray(numbers, np.int64), return_inverse=True)
        return self.take(rising).dense(self.background)[order]

    def parts(self) -> Iterator[Rows]:
        return (self._scaled(Rows(*stash.get())) for stash in self.stashes)

    def block(self, number: int) -> "Packed":
        """One by itself. The moments stay those of all."""
        height = min(self.height, len(self) - number * self.height)
        return replace(self, stashes=(self.stashes[number],), shape=(height, self.shape[1]))

    def padded(self, count: int) -> "Packed":
        """With so many empty rows more."""
        rows = Rows.joined(self.parts())
        rows = rows._replace(counts=np.pad(rows.counts, (0, count)))
        return self.from_rows(rows, self.shape[1], self.background)

    def take(self, rising: Array) -> Rows:
        return Rows.joined(rows for _, rows in self._taken(rising))

    def only(self, touched: Array) -> "Packed":
        """With just the rows that are marked, in memory. The moments stay those of all."""
        parts = (
            rows.placed(own, min(self.height, len(self) - block * self.height))
            for block, (own, rows) in enumerate(self._taken(np.flatnonzero(touched)))
        )
        return replace(self, stashes=tuple(map(Stash, map(tuple, parts))), scale=None)

    def expanded(self) -> Array:
        """H, with its zeros."""
        if (size := math.prod(self.shape) * self.dtype.itemsize) > psutil.virtual_memory().total:
            raise MemoryError(
                f"All of H takes {size / 1e9:.3g} GB, more than this machine has. `top_features`, "
                "`transform`, `update`, `report`, `save` and `dnmf export` work without it."
            )
        H = np.empty(self.shape[::-1], self.dtype)
        for first, block in blocks_of(self):
            H[:, first : first + len(block)] = block.T
        return H

    def _taken(self, rising: Array) -> Iterator[tuple[Array, Rows]]:
        """For each block: those of the numbers that lie in it, counted from its top; their rows."""
        cuts = rising.searchsorted(range(self.height, len(self), self.height))
        for block, own in enumerate(np.split(rising, cuts)):
            own = own - block * self.height
            rows = Rows(*self.stashes[block].get(slice(None if len(own) else 0)))
            yield own, self._scaled(rows.take(own))

    def _scaled(self, rows: Rows) -> Rows:
        if self.scale is None:
            return rows
        return rows._replace(values=rows.values * self.scale[rows.components])


Factor: TypeAlias = Array | Packed


def blocks_of(Ht: Factor) -> Iterator[tuple[int, Array]]:
    """Each with the number of its first row. An array is one block."""
    if not isinstance(Ht, Packed):
        return iter([(0, Ht)])
    return ((i * Ht.height, part.dense(Ht.background)) for i, part in enumerate(Ht.parts()))


def sums_of(Ht: Factor) -> Array:
    return Ht.moments.sums if isinstance(Ht, Packed) else Ht.sum(axis=0, dtype=np.float64)


def moments_of(Ht: Factor) -> Moments:
    if isinstance(Ht, Packed):
        return Ht.moments
    return Moments(parallel_gram(Ht, np.float64), sums_of(Ht))


def as_packed(Ht: Factor) -> Packed:
    if isinstance(Ht, Packed):
        return Ht
    height = block_height(Ht.shape[1], Ht.dtype)
    return Packed.of((Rows.of(Ht[i : i + height]) for i in range(0, len(Ht), height)), Ht.shape[1])


def as_array(Ht: Factor) -> Array:
    if not isinstance(Ht, Packed):
        return Ht
    return Rows.joined(Ht.parts()).dense(Ht.background)
