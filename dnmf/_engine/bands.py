"""Reading a band: Dask's tasks for its chunks, run together as one."""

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

    index: tuple[int, int]  # in the user's array
    shape: tuple[int, int]  # of the whole chunk, as it is worked on
    rows: slice
    key: Key
    block: Any = None  # the chunk itself, if it is in the driver's memory

    def __reduce__(self) -> tuple[Any, ...]:
        if self.block is None:
            return Piece, (self.index, self.shape, self.rows, self.key)
        part = _blocks.rows_of(self.block, self.rows)  # only these rows are sent
        return Piece, (self.index, part.shape, slice(0, part.shape[0]), self.key, part)


def rows_of_chunks(edges: Any, rows: slice) -> list[int]:
    """The numbers of those that hold some of these rows."""
    numbers = range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop))
    return [i for i in numbers if edges[i] < edges[i + 1]]


def piece_of(edges: Any, i: int, j: int, rows: slice | None, *chunk: Any) -> Piece:
    """Some rows of the chunk at (i, j) in a grid, or all. `chunk` is its index, key and block."""
    top, bottom = map(int, edges[0][i : i + 2])
    shape, rows = (bottom - top, int(edges[1][j + 1] - edges[1][j])), rows or slice(top, bottom)
    own = slice(max(rows.start, top) - top, min(rows.stop, bottom) - top)
    return Piece(chunk[0], shape, own, *chunk[1:])


@dataclass(frozen=True)
class Read:
    """Some rows of one array."""

    grid: list[list[Piece]]
    graph: Graph  # the tasks that make the chunks
    inputs: frozenset[Key]  # what they need that Dask computes once, or that the user persisted
    prepare: Callable[[Any], Any]  # from a chunk to a NumPy or CSR block
    retries: int  # for any error, from `dask.annotate`
    token: str

    def probe_key(self, piece: Piece) -> Key:
        """Where a piece's chunk is found if it was read for its size, and is still held."""
        return f"{self.token}-{piece.index[0]}-{piece.index[1]}"

    def probe_keys(self) -> list[Key]:
        return list(map(self.probe_key, chain(*self.grid)))

    def __call__(self, inputs: Mapping[Key, Any], place: str) -> Any:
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
            # A block of its own comes first: on a worker, `rows` count from that block's top.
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
        for piece in chain(*self.grid):
            try:
                replace(self, grid=[[piece]])._compute(inputs)
            except Exception:
                return piece.index
        return self.grid[0][0].index


def _cut(piece: Piece, prepare: Callable[[Any], Any], chunk: Any) -> Any:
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
    """What a read of a band saw."""

    start: int = 0
    stop: int = 0
    checksum: int | None = None  # None for rows in memory
    worker: str | None = None
    is_blank: bool = False  # whether it held one value throughout, as a store's gaps do


def _is_blank(block: Any) -> bool:
    if not isinstance(block, np.ndarray):
        return not block.nnz
    first = np.broadcast_to(block.flat[0], block.shape)
    corner = (
        slice(None, None, max(1, len(block) // 4)),
        slice(None, None, max(1, block.shape[1] // 64)),
    )
    return all(np.array_equal(block[part], first[part], equal_nan=True) for part in (corner, ...))


def place_of(start: int, stop: int, transposed: bool = False) -> str:
    """Some rows, as a message names them."""
    return f"{'columns' if transposed else 'rows'} {start} to {stop - 1}"


@dataclass(frozen=True)
class Band:
    rows: slice
    place: str  # the rows, as a message names them
    reads: tuple[Any, ...]  # a `Read` or a `LateRead` of A, and one of any weights
    reading: Reading
    nbytes: int  # an estimate
    carried: int  # the bytes of data that travel inside `reads`

    @property
    def inputs(self) -> frozenset[Key]:
        return frozenset().union(*(read.inputs for read in self.reads))

    @property
    def in_memory(self) -> bool:
        return not any(read.graph or read.inputs for read in self.reads)

    def read(self, inputs: Mapping[Key, Any]) -> tuple[Panel, Trace]:
        blocks = [read(inputs, self.place) for read in self.reads]
        panel = self.reading(self.rows, *blocks)
        trace = Trace(self.rows.start, self.rows.stop)
        if self.in_memory:
            return panel, trace
        worker = worker_address()  # only workers are compared with each other
        is_blank = bool(worker) and any(map(_is_blank, blocks))
        checksum = panel.checksum(trace.start)
        return panel, trace._replace(checksum=checksum, worker=worker, is_blank=is_blank)

    def cut(self, edges: Sequence[int]) -> list["Band"]:
        """Into bands between these rows. Its reads must be `LateRead`s."""

        def part(rows: slice) -> Band:
            size = self.nbytes * (rows.stop - rows.start) // (self.rows.stop - self.rows.start)
            reads = tuple(read.within(rows) for read in self.reads)
            return Band(rows, place_of(rows.start, rows.stop), reads, self.reading, size, 0)

        return list(map(part, map(slice, edges, edges[1:])))

    def trace(self, inputs: Mapping[Key, Any]) -> Trace:
        return self.read(inputs)[1]
