"""Long zarr arrays whose values come in pieces, written by the workers that can read the pieces.

A stored chunk must be written whole, and by one writer. So a task takes a run of pieces, writes the
chunks that begin within it, and reads on into the next pieces to complete the last of those.
"""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dnmf._dask import Key
from dnmf._engine.scheduler import Call, Scheduler
from dnmf._formats.stored.rows import Rows, Writer
from dnmf._formats.stored.store import Staging
from dnmf._types import Array

logger = logging.getLogger("dnmf")

_RUN = 8  # pieces in a task, so that the one which it reads beyond them adds little


class Target(NamedTuple):
    """An array to write."""

    path: str
    dtype: Any
    offsets: Array  # where each piece begins in it, and then its length
    height: int  # the most values in a stored chunk
    attributes: dict[str, Any]
    tail: tuple[int, ...] = ()  # any further dimensions


def fill(
    staging: Staging, targets: Sequence[Target], pieces: Sequence[Call], scheduler: Scheduler
) -> None:
    """Create the arrays and fill them. Each piece returns its values for every target, in order."""
    arrays = [_created(staging, target, len(pieces)) for target in targets]
    if scheduler.client:
        writers = [each.new_writer() for each in arrays]
        threads = sum(host.threads for host in scheduler.hosts())
        count = min(max(len(pieces) // _RUN, threads), len(pieces))
        runs = pairwise(np.linspace(0, len(pieces), count + 1).astype(int).tolist())
        calls = [_call(targets, writers, pieces, *run) for run in runs]
        written = np.sum(list(scheduler.spread(calls, "write")), axis=0)
        if all(each.finish(count) for each, count in zip(arrays, written, strict=True)):
            return
        logger.warning("The workers cannot reach the output, so it goes through this process.")
    fillings = [_Filling(each.own_writer(), 0, 0, each.array.shape[0]) for each in arrays]
    written = _write(fillings, scheduler.each(pieces))
    if not all(each.finish(count) for each, count in zip(arrays, written, strict=True)):
        raise OSError(f"Could not write all rows to {staging.stage.slot.output}. Try again.")


def _created(staging: Staging, target: Target, pieces: int) -> Rows:
    length = int(target.offsets[-1])
    # With chunks much longer than a piece, each task would read many pieces beyond its own.
    height = min(max(length // pieces, 2**12), target.height, max(length, 1))
    shape = length, *target.tail
    return Rows(staging, target.path, shape, target.dtype, height, **target.attributes)


class _Filling:
    """Writes an array from `start` to `stop`, out of values that begin at `position`."""

    def __init__(self, writer: Writer, position: int, start: int, stop: int) -> None:
        self._writer, self._position, self._row, self._stop = writer, position, start, stop
        self._waiting, self.written = list[Array](), 0

    def add(self, values: Array) -> None:
        first = self._row + sum(map(len, self._waiting)) - self._position
        self._waiting.append(values[max(first, 0) : max(self._stop - self._position, 0)])
        self._position, count = self._position + len(values), sum(map(len, self._waiting))
        ready = count - (self._row + count < self._stop) * (count % self._writer.array.chunks[0])
        if ready:
            rows = np.concatenate(self._waiting)
            self.written += self._writer.write(self._row, rows[:ready])
            self._waiting, self._row = [rows[ready:]], self._row + ready


def _call(
    targets: Sequence[Target], writers: list[Writer], pieces: Sequence[Call], first: int, last: int
) -> Call:
    """Return the task for the run of pieces from `first` to `last`."""
    fillings, needed = [], first
    for (_, _, offsets, *_), writer in zip(targets, writers, strict=True):
        ends, height = offsets[[first, last]], writer.array.chunks[0]
        start, stop = np.minimum(-(-ends // height) * height, offsets[-1]).tolist()
        fillings.append(_Filling(writer, int(ends[0]), start, stop))
        needed = max(needed, int(offsets.searchsorted(stop))) if start < stop else needed
    own = pieces[first:needed]
    inputs = {key for _, keys in own for key in keys}
    return partial(_write_run, fillings, [read for read, _ in own]), inputs


def _write_run(
    fillings: list[_Filling], reads: list[Callable[..., Any]], inputs: Mapping[Key, Any]
) -> list[int]:
    return _write(fillings, (read(inputs) for read in reads))


def _write(fillings: list[_Filling], pieces: Iterable[Sequence[Array]]) -> list[int]:
    """Return how many rows of each array were written."""
    for piece in pieces:
        for filling, values in zip(fillings, piece, strict=True):
            filling.add(values)
    return [filling.written for filling in fillings]
