"""Reading a band: Dask's tasks for its chunks, run together as one."""

from collections.abc import Callable, Mapping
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


@dataclass(frozen=True)
class Band:
    rows: slice
    place: str  # the rows, as a message names them
    reads: tuple[Read, ...]  # of A, and of any weights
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
        if self.in_memory:
            return panel, Trace()
        worker = worker_address()  # only workers are compared with each other
        return panel, Trace(panel.checksum(), worker, bool(worker) and any(map(_is_blank, blocks)))

    def trace(self, inputs: Mapping[Key, Any]) -> Trace:
        return self.read(inputs)[1]
