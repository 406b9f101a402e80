"""From parsed text, which waits in a `Scratch`, to a Dask array."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from dnmf import _blocks
from dnmf._errors import EmptyError
from dnmf._formats.matrix import CHUNK_BYTES, from_loader, from_memory
from dnmf._storage.scratch import Scratch, Stash
from dnmf._types import Array, DaskArray

# The external sort in `sorted_by_row` sorts about this many entries in memory at a time.
_RUN_ENTRIES = 3_000_000
# Of each sorted run, the row number of one entry in this many stays in memory. This sparse index
# shows where to cut the rows into chunks of equal size, and which part of a run to read for each.
_INDEX_STEP = 1024
# A chunk of the sorted matrix has at most this many rows, since even empty rows take memory in CSR.
_MOST_ROWS = 2_000_000


def _unstash(stash: Stash, shape: tuple[int, int], dtype: Any) -> Any:
    parts = stash.get()
    block = parts[0] if len(parts) == 1 else scipy.sparse.csr_array(parts, shape=shape)
    return block.astype(dtype, copy=False)


def from_blocks(blocks: Iterable[Any]) -> DaskArray:
    """Consume blocks of rows, all NumPy or all CSR. Narrow CSR blocks are padded with zeros."""
    scratch, stashes, edges, dtypes = Scratch(), [], [0], set()
    columns = largest = 0
    for block in blocks:
        if block.shape[0]:
            sparse = not isinstance(block, np.ndarray)
            parts = (block.data, block.indices, block.indptr) if sparse else (block,)
            stashes.append(scratch.put(*parts))
            edges.append(edges[-1] + block.shape[0])
            dtypes.add(block.dtype)
            columns, largest = max(columns, block.shape[1]), max(largest, _blocks.nbytes(block))
    if not stashes:
        raise EmptyError("It holds no rows of numbers.")
    dtype = np.result_type(*dtypes)
    arguments = [
        (stash, (stop - start, columns), dtype)
        for stash, (start, stop) in zip(stashes, pairwise(edges), strict=True)
    ]
    return from_stashes(scratch, _unstash, arguments, edges, columns, dtype, sparse, largest)


def from_stashes(
    scratch: Scratch,
    load: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    edges: Sequence[int],
    columns: int,
    dtype: Any,
    sparse: bool,
    chunk_bytes: int,
) -> DaskArray:
    """As `from_loader`, for chunks made from stashes. A small matrix is made at once."""
    if not scratch.on_disk:
        return from_memory(_blocks.join([[load(*each)] for each in arguments]))
    return from_loader(
        load,
        arguments,
        edges,
        columns,
        dtype,
        sparse=sparse,
        chunk_bytes=chunk_bytes,
        on_driver=True,
    )


def sorted_by_row(
    entries: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]
) -> Iterator[Any]:
    """An external sort: from (rows, columns, values) in any order to CSR blocks, top to bottom."""
    scratch, runs, marks = Scratch(), [], list[Array]()
    for rows, columns, values in _in_runs(entries):
        order = np.argsort(rows, kind="stable")
        rows = rows[order].astype(np.int32 if shape[0] < 2**31 else np.int64)
        runs.append(scratch.put(rows, columns[order].astype(np.int32), values[order]))
        marks.append(rows[::_INDEX_STEP].copy())
    step = CHUNK_BYTES // 12 // _INDEX_STEP
    balanced = np.sort(np.concatenate([np.empty(0, np.int64), *marks]))[step::step]
    edges = np.unique([*range(0, shape[0], _MOST_ROWS), *balanced, shape[0]]).tolist()
    for start, stop in pairwise(edges):
        parts = [_rows_of(*run, start, stop) for run in zip(runs, marks, strict=True)]
        if not parts:
            yield scipy.sparse.csr_array((stop - start, shape[1]), dtype=np.float32)
            continue
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        yield scipy.sparse.csr_array((values, (rows - start, columns)), (stop - start, shape[1]))


def _rows_of(run: Stash, marks: Array, start: int, stop: int) -> tuple[Array, ...]:
    before, after = map(int, marks.searchsorted([start, stop]))
    arrays = run.get(slice(max(before - 1, 0) * _INDEX_STEP, after * _INDEX_STEP))
    first, last = arrays[0].searchsorted(np.array([start, stop], arrays[0].dtype))
    return tuple(array[first:last] for array in arrays)


def _in_runs(entries: Iterable[tuple[Array, Array, Array]]) -> Iterator[tuple[Array, ...]]:
    waiting, size = [], 0
    for batch in entries:
        waiting.append(batch)
        size += len(batch[0])
        if size >= _RUN_ENTRIES:
            run, waiting, size = tuple(map(np.concatenate, zip(*waiting, strict=True))), [], 0
            yield run
    if size:
        yield tuple(map(np.concatenate, zip(*waiting, strict=True)))
