"""Storing one block of a factor, running a step on it, and looking up rows across blocks.

A factor such as Hᵀ that is too large for memory is cut into *blocks* of consecutive rows. A *step*
is a function that computes rows of a new factor from the same rows of its inputs.
"""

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

ONE_BLOCK = sys.maxsize  # the block height which means that factors are not cut into blocks

Step: TypeAlias = Callable[..., Any]
"""A function `step(rows, out, *inputs)` that fills rows of a factor; see `Blocking.make`."""


class BlockOfSum(NamedTuple):
    """A placeholder for one block of a `Deferred` sum, among the inputs of a `Call`."""

    slot: int | None  # the sum's `Deferred.slot`, or None if the workers have no terms of it
    here: Array | None  # this block of the sum of the driver's own terms, if it has any


@dataclass(frozen=True)
class Call:
    """A step together with its inputs for one block. It can be sent to a worker and run there."""

    number: int  # the block's index in the factor
    rows: slice  # the factor's rows that the block covers
    width: int  # the columns of the new block, or 0 if the step only returns sums
    dtype: np.dtype[Any]
    step: Step
    inputs: Sequence[Any]  # this block of each input, from `Blocking.block_of`

    @property
    def slots(self) -> list[int]:
        """The slots of the deferred sums that the workers must multiply out for this call."""
        return [x.slot for x in self.inputs if isinstance(x, BlockOfSum) and x.slot is not None]

    def filled(self, sums: Iterable[Array] = ()) -> tuple[Array, Any]:
        """Run the step, and return the new block as an array and the sum of the step's results.

        `sums` has the workers' part of this block for each of `slots`. The block is worked on in
        slabs of rows, which are shared among the cores.
        """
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
        """Return the same as `filled`, with the new block packed, or None if it has no width."""
        with single_threaded_blas():
            out, total = self.filled(sums)
        return Packed.of(out) if self.width else None, total


@dataclass(eq=False)
class Block:
    """The packed rows of one block, held in this process's memory or in a temporary file.

    A cluster's workers keep their own copies; see `replicating.py`.
    """

    scratch: Scratch  # the storage that all blocks of one factor share
    # The arrays of `Packed`, once `fill` has stored them.
    stash: Stash = Stash(())  # noqa: RUF009
    # The call that made this block, if a worker can repeat it from its copies of other blocks. The
    # driver then sends that call instead of the rows.
    recipe: Call | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave the recipe out of a pickle, since it would bring its input blocks along."""
        return Block, (self.scratch, self.stash)

    def __sizeof__(self) -> int:
        return self.stash.nbytes

    def fill(self, rows: Packed | None) -> "Block":
        """Store these rows, or nothing for None, and return this block."""
        self.stash = self.scratch.put(*rows or ())
        return self

    def packed(self) -> Packed:
        return Packed(*self.stash.views())


def taken(blocks: Sequence[Block], height: int, rising: Array) -> Packed:
    """Return a factor's rows with the numbers in `rising`, which must be sorted.

    `blocks` are all of the factor's blocks, and `height` is the number of rows in a full one.
    """
    runs = enumerate(np.split(rising, rising.searchsorted(np.arange(1, len(blocks)) * height)))
    return Packed.joined(
        blocks[i].packed().take(own - i * height) for i, own in runs if len(own) or not i
    )


def touching(
    A: SparsePanel, blocks: Sequence[Block], height: int
) -> Iterator[tuple[slice, SparsePanel, Packed, Array]]:
    """Cut a sparse panel into runs of rows, and find the factor's rows that each run needs.

    For each run, yield its rows in the panel; the run itself, reduced to the columns in which it
    has entries; some packed rows of the factor; and for each of the run's columns, the index of its
    row among those packed ones.

    Opening a block is slow, so the factor's rows are fetched for many runs at once. Each fetch
    covers as many entries of A as would, with one packed row each, fill twice the memory that the
    factor itself may keep.
    """
    stored, size = sum(block.stash.size for block in blocks), len(blocks) * height
    room = 2 * blocks[0].scratch.in_memory
    for top, stretch in _runs(A, len(A.values) if stored <= room else int(room * size / stored)):
        # Renumber the columns that this stretch of rows touches, from 0 and in rising order.
        places = np.zeros(A.shape[1], np.int32)
        places[stretch.indices] = 1
        touched = np.flatnonzero(places)
        places[touched] = np.arange(len(touched))
        stretch = replace(stretch, indices=frozen(places[stretch.indices], None))
        rows, places = taken(blocks, height, touched), np.full(len(touched), -1)
        # The unpacked rows of a run this short stay in the processor's cache.
        for first, run in _runs(stretch, min(height, 2**16)):
            (indices, numbers), count = as_they_come(run.indices, places), run.shape[0]
            run = replace(run, indices=frozen(indices, None), shape=(count, len(numbers)))
            yield slice(top + first, top + first + count), run, rows, numbers


def _runs(A: SparsePanel, entries: int) -> Iterator[tuple[int, SparsePanel]]:
    """Cut a panel into runs of rows with about so many entries. Yield (first row, run) for each."""
    fewest = 2**10  # a shorter run would spend all its time on calls
    cuts = A.indptr.searchsorted(range(0, len(A.values), max(entries, fewest)))
    for start, stop in pairwise(np.unique([0, *cuts, A.shape[0]]).tolist()):
        yield start, A[start:stop]
