"""One block of a factor that is too large to hold: where it waits, and a step on it."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dnmf._engine.packed import Packed
from dnmf._engine.panels import SparsePanel
from dnmf._kernels.packed import as_they_come
from dnmf._kernels.workspace import frozen
from dnmf._storage.scratch import Scratch, Stash
from dnmf._threads import added, over_slabs, single_threaded_blas
from dnmf._types import Array

ONE_BLOCK = sys.maxsize  # the height of a block where no factor is cut

Step: TypeAlias = Callable[..., Any]
"""A function of some rows of factors, as `Blocking.make` calls it."""


class BlockOfSum(NamedTuple):
    """Stands for one block of a deferred sum among the inputs of a `Call`."""

    slot: int | None  # as in `Deferred`, if the workers have terms of it
    here: Array | None  # the sum of the terms that were on the driver


@dataclass(frozen=True)
class Call:
    """A step on one block, with that block of each input."""

    number: int
    rows: slice
    width: int  # of the block that it fills; 0 if it only returns sums
    dtype: np.dtype[Any]
    step: Step
    inputs: Sequence[Any]

    @property
    def slots(self) -> list[int]:
        """The deferred sums that the workers must make for it."""
        return [x.slot for x in self.inputs if isinstance(x, BlockOfSum) and x.slot is not None]

    def filled(self, sums: Iterable[Array] = ()) -> tuple[Array, Any]:
        """Return the new block and the step's total. `sums` has a block for each of `slots`."""
        first, remote, inputs = self.rows.start, iter(sums), list(self.inputs)
        for i, x in enumerate(inputs):
            if isinstance(x, BlockOfSum):
                inputs[i] = added(x.here, None if x.slot is None else next(remote))
        out = np.empty((self.rows.stop - first, self.width), self.dtype)

        def on_slab(own: slice) -> Any:
            parts = (None if x is None else x[own] for x in inputs)
            return self.step(slice(first + own.start, first + own.stop), out[own], *parts)

        widest = max(math.prod(x.shape[1:]) for x in (out, *inputs) if x is not None)
        return out, over_slabs(on_slab, (len(out), widest))

    def __call__(self, sums: Iterable[Array] = ()) -> tuple[Packed | None, Any]:
        """As `filled`, with the new block packed."""
        with single_threaded_blas():
            out, total = self.filled(sums)
        return Packed.of(out) if self.width else None, total


@dataclass(eq=False)
class Block:
    """Packed rows in this process's scratch space. A cluster's workers keep copies of them."""

    scratch: Scratch  # which the blocks of one factor share
    stash: Stash = Stash(())  # noqa: RUF009
    recipe: Call | None = (
        None  # makes it from other blocks, so that it need not be sent to a worker
    )

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self.scratch, self.stash)

    def __sizeof__(self) -> int:
        return self.stash.nbytes

    def fill(self, rows: Packed | None) -> "Block":
        self.stash = self.scratch.put(*rows or ())
        return self

    def packed(self) -> Packed:
        return Packed(*self.stash.views())


def taken(blocks: Sequence[Block], height: int, rising: Array) -> Packed:
    """Return the rows with these numbers from blocks of this height."""
    runs = enumerate(np.split(rising, rising.searchsorted(np.arange(1, len(blocks)) * height)))
    return Packed.joined(
        blocks[i].packed().take(own - i * height) for i, own in runs if len(own) or not i
    )


def touching(
    A: SparsePanel, blocks: Sequence[Block], height: int
) -> Iterator[tuple[slice, SparsePanel, Packed, Array]]:
    """Cut a panel into runs of rows, each with only the columns that it touches.

    Yield a run's place, its panel, some packed rows of the factor, and the numbers among those
    that go with its columns. To open a block is slow, so these rows are fetched for many runs at
    once: for as many entries as would fill twice the memory that the factor itself may keep.
    """
    stored, size = sum(block.stash.size for block in blocks), len(blocks) * height
    room = 2 * blocks[0].scratch.in_memory
    for top, long in _runs(A, len(A.values) if stored <= room else int(room * size / stored)):
        places = np.zeros(A.shape[1], np.int32)
        places[long.indices] = 1
        touched = np.flatnonzero(places)
        places[touched] = np.arange(len(touched))
        long = replace(long, indices=frozen(places[long.indices], None))
        rows, places = taken(blocks, height, touched), np.full(len(touched), -1)
        # The unpacked rows of a run this short stay in the processor's cache.
        for first, run in _runs(long, min(height, 2**16)):
            (indices, numbers), count = as_they_come(run.indices, places), run.shape[0]
            run = replace(run, indices=frozen(indices, None), shape=(count, len(numbers)))
            yield slice(top + first, top + first + count), run, rows, numbers


def _runs(A: SparsePanel, entries: int) -> Iterator[tuple[int, SparsePanel]]:
    """Cut a panel into runs of whole rows with about so many entries. Yield each with its top."""
    cuts = A.indptr.searchsorted(range(0, len(A.values), max(entries, 1)))
    for start, stop in pairwise(np.unique([0, *cuts, A.shape[0]]).tolist()):
        yield start, A[start:stop]
