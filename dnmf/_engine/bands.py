"""Reading a band, which is a run of consecutive rows of A that is read at once.

Dask's tasks for the band's chunks all run inside the one task that needs the band. The scheduler
never sees them, and a worker holds only the band that it is working on.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import dask.core
import numpy as np
from dask.task_spec import Task, TaskRef

from dnmf import _blocks
from dnmf._dask import Graph, Key, culled
from dnmf._engine.panels import Panel
from dnmf._engine.reading import Reading
from dnmf._errors import GapError
from dnmf._storage import failures
from dnmf._worker import worker_address


@dataclass(frozen=True)
class Piece:
    """The rows that a band takes from one chunk."""

    index: tuple[int, int]  # the chunk's place in the user's array, before any transposition
    shape: tuple[int, int]  # the whole chunk's shape, after any transposition
    rows: slice  # counted from the top of the chunk
    key: Key  # the chunk's key in the input's graph
    block: Any = None  # the chunk itself, if it is in the driver's memory

    def __reduce__(self) -> tuple[Any, ...]:
        if self.block is None:
            return Piece, (self.index, self.shape, self.rows, self.key)
        part = _blocks.rows_of(self.block, self.rows)  # only these rows are sent
        return Piece, (self.index, part.shape, slice(0, part.shape[0]), self.key, part)


def rows_of_chunks(edges: Any, rows: slice) -> list[int]:
    """Return the indices of the nonempty rows of chunks that overlap `rows`.

    `edges` holds the row numbers at which the chunks begin, and then the number of rows.
    """
    numbers = range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop))
    return [i for i in numbers if edges[i] < edges[i + 1]]


def piece_of(edges: Any, i: int, j: int, rows: slice | None, *chunk: Any) -> Piece:
    """Return the part of chunk (i, j) that lies in the matrix's `rows`, or all of it for None.

    `edges` holds the chunks' boundaries along both axes. `chunk` is the piece's `index`, its `key`
    and, optionally, its `block`.
    """
    top, bottom = map(int, edges[0][i : i + 2])
    shape, rows = (bottom - top, int(edges[1][j + 1] - edges[1][j])), rows or slice(top, bottom)
    own = slice(max(rows.start, top) - top, min(rows.stop, bottom) - top)
    return Piece(chunk[0], shape, own, *chunk[1:])


@dataclass(frozen=True)
class Read:
    """A recipe for some rows of one array, which can be sent to a worker and called there."""

    grid: list[list[Piece]]  # the pieces to join, nested as for `np.block`
    graph: Graph  # the tasks that make the chunks
    inputs: frozenset[Key]  # results that `graph` needs: computed once, or persisted by the user
    prepare: Callable[[Any], Any]  # turns a chunk into a NumPy or CSR block
    retries: int  # how often to retry after any error, as the user set with `dask.annotate`
    token: str  # the prefix of this array's probe keys

    def probe_key(self, piece: Piece) -> Key:
        """Return the key under which a piece's chunk is held, if that chunk is a probe.

        A *probe* is a chunk that was read to estimate the size of A. It may be held until the first
        pass ends, so that it need not be read twice.
        """
        return f"{self.token}-{piece.index[0]}-{piece.index[1]}"

    def probe_keys(self) -> list[Key]:
        return list(map(self.probe_key, chain(*self.grid)))

    def __call__(self, inputs: Mapping[Key, Any], place: str) -> Any:
        """Return the rows as one NumPy or CSR block, trying again if the storage fails.

        `inputs` has the values of `self.inputs` and of any probes. `place` names the rows in
        messages.
        """
        try:
            return failures.patiently(partial(self._compute, inputs), place, self.retries)
        except Exception as error:
            if not failures.is_from_storage(error):
                raise
            failure = failures.ReadError(
                f"Could not read chunk {self._failing(inputs)} of the input, in {place}, in "
                f"several tries: {failures.described(error)}. Check that the source is whole and "
                "that every worker can reach it."
            )
            failure.is_lasting = failures.is_lasting(error)
            raise failure.with_traceback(error.__traceback__) from None  # the cause may not pickle

    def _compute(self, inputs: Mapping[Key, Any]) -> Any:
        made, cuts = {}, {}
        for piece in chain(*self.grid):
            # The piece's own block takes precedence over a probe. Pickling has cut that block
            # down, so on a worker `piece.rows` no longer counts from the top of the whole chunk.
            whole = inputs.get(self.probe_key(piece)) if piece.block is None else piece.block
            if whole is not None:
                made[piece.index] = _blocks.rows_of(whole, piece.rows)
            else:  # each chunk is cut as soon as it is made, so that few are ever whole
                key = "dnmf-cut", *piece.index
                cuts[key] = Task(key, partial(_cut, piece, self.prepare), TaskRef(piece.key))
        if cuts:
            given = {key: inputs[key] for key in self.inputs}
            blocks = dask.core.get(culled(self.graph | cuts, cuts), list(cuts), given)
            made |= zip((key[1:] for key in cuts), blocks, strict=True)
        return _blocks.join([[made[piece.index] for piece in row] for row in self.grid])

    def _failing(self, inputs: Mapping[Key, Any]) -> tuple[int, int]:
        """Find the chunk to blame by reading each alone. If none fails now, return the first."""
        for piece in chain(*self.grid):
            try:
                replace(self, grid=[[piece]])._compute(inputs)
            except Exception:
                return piece.index
        return self.grid[0][0].index


def _cut(piece: Piece, prepare: Callable[[Any], Any], chunk: Any) -> Any:
    """Convert a chunk to a block, check its shape, and return the piece's rows of it.

    A part of a chunk is copied, since a view would keep the whole chunk in memory.
    """
    try:
        block = prepare(chunk)
        if block.shape != piece.shape:
            raise ValueError(
                f"It has shape {block.shape}, but the Dask array declares {piece.shape}. "
                "Give the array its true `chunks`."
            )
    except ValueError as error:
        kind = GapError if isinstance(error, GapError) else ValueError
        raise kind(f"Chunk {piece.index} of the input: {error}") from None
    whole = piece.rows.stop - piece.rows.start == piece.shape[0]
    return block if whole else _blocks.rows_of(block, piece.rows).copy()


class Trace(NamedTuple):
    """A record of one read of a band, with which `traces.py` detects a changed or missing input."""

    start: int = 0  # the band's first row
    stop: int = 0
    checksum: int | None = None  # None for rows that were in memory already
    worker: str | None = None  # the address of the worker that read the band, if a worker did
    is_blank: bool = False  # whether all values were equal, as in chunks that a store lacks


def _is_blank(block: Any) -> bool:
    """Return whether a dense block holds a single value, or a sparse block has no entries.

    A coarse grid of entries is tested first, which settles the question for most real data.
    """
    if not isinstance(block, np.ndarray):
        return not block.nnz
    first = np.broadcast_to(block.flat[0], block.shape)
    coarse = (
        slice(None, None, max(1, len(block) // 4)),
        slice(None, None, max(1, block.shape[1] // 64)),
    )
    return all(np.array_equal(block[part], first[part], equal_nan=True) for part in (coarse, ...))


def place_of(start: int, stop: int, transposed: bool = False) -> str:
    """Name a range of rows for a message. If A is transposed, the user knows them as columns."""
    return f"{'columns' if transposed else 'rows'} {start} to {stop - 1}"


@dataclass(frozen=True)
class Band:
    """Consecutive rows of A that are read at once, with all that a worker needs to read them."""

    rows: slice
    place: str  # the rows, as a message names them
    reads: tuple[Any, ...]  # a `Read` or a `LateRead` of A, and one of any weights
    reading: Reading | str  # turns the blocks that `reads` return into a panel; or the key of that
    nbytes: int  # the estimated size of that panel
    carried: int  # the bytes of data from the driver that are pickled along with `reads`

    @property
    def inputs(self) -> frozenset[Key]:
        own = [self.reading] if isinstance(self.reading, str) else []
        return frozenset(own).union(*(read.inputs for read in self.reads))

    @property
    def in_memory(self) -> bool:
        """Whether the band holds all of its data itself, so that no task has to run."""
        return not any(read.graph or read.inputs for read in self.reads)

    def read(self, inputs: Mapping[Key, Any]) -> tuple[Panel, Trace]:
        """Read the rows, and return them as a panel together with a record of what was seen."""
        blocks = [read(inputs, self.place) for read in self.reads]
        reading = inputs[self.reading] if isinstance(self.reading, str) else self.reading
        panel = reading(self.rows, *blocks)
        trace = Trace(self.rows.start, self.rows.stop)
        if self.in_memory:
            return panel, trace
        worker = worker_address()  # only workers are compared with each other
        is_blank = bool(worker) and any(map(_is_blank, blocks))
        checksum = panel.checksum(trace.start)
        return panel, trace._replace(checksum=checksum, worker=worker, is_blank=is_blank)

    def cut(self, edges: Sequence[int]) -> list["Band"]:
        """Split this band at the row numbers `edges`, which include both of its ends.

        For an array with very many chunks, the driver sends a partition as one band, and the worker
        splits it. Only `LateRead`s can be split, so the reads must be of that kind.
        """

        def part(rows: slice) -> Band:
            size = self.nbytes * (rows.stop - rows.start) // (self.rows.stop - self.rows.start)
            reads = tuple(read.within(rows) for read in self.reads)
            return Band(rows, place_of(rows.start, rows.stop), reads, self.reading, size, 0)

        return list(map(part, map(slice, edges, edges[1:])))

    def trace(self, inputs: Mapping[Key, Any]) -> Trace:
        """Read the rows again, only to compare the record with that of another process."""
        return self.read(inputs)[1]
