"""What `dnmf convert` writes: a matrix by rows, in anndata's zarr layout."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from dnmf import _blocks, _dask
from dnmf._engine.resources import Resources, current_client
from dnmf._engine.source import Source
from dnmf._engine.stream import stream
from dnmf._formats import spool
from dnmf._formats.matrix import CHUNK_BYTES, Matrix
from dnmf._formats.places import Place
from dnmf._formats.row_table import RowTable
from dnmf._formats.stored import frames, outline, pieces, store
from dnmf._formats.stored.frames import encoding
from dnmf._formats.stored.rows import Rows
from dnmf._formats.traced import row_key_of, traced
from dnmf._formats.weighted import unweighted
from dnmf._types import Array

Chunk = tuple[int, int, Any]  # first row, first column, values

WEIGHTS = "obsm/dnmf_weights"  # where the rows' weights lie, if the text was cleaned
# The number of values in each zarr chunk of the long one-dimensional arrays: the three of a CSR
# matrix, an index of row or column numbers, and the terms' hashes and counts.
_SPARSE_CHUNK = 2**19


@contextmanager
def _replacing(place: Place, **origin: Any) -> Iterator[store.Staging]:
    """`origin` is as in `Traced`."""
    with store.replacing(place, "matrix") as staging:
        staging.group.attrs.update(encoding("anndata", "0.1.0"), origin=origin)
        # A matrix gets the lowest version whose readers would fit it rightly.
        staging.manifest["version"] = 1
        yield staging


def write(place: Place, matrix: Matrix, job: str | None = None) -> None:
    weighting, matrix = matrix._weighting, unweighted(matrix)
    origin = {k: v for k, v in traced(matrix)._origin.items() if k in ("batch", "layer")}
    with _replacing(place, job=job, rows=row_key_of(matrix), **origin) as staging:
        (_, group, noted), (m, n) = staging, matrix.data.shape
        if not _written_by_workers(staging, matrix.data):
            first = next(chunks := stream(matrix.data))
            write_values = _write_dense if isinstance(first[2], np.ndarray) else _write_sparse
            write_values(group, matrix, chain([first], chunks))
        _write_frame(staging, "obs", matrix._rows, m, matrix._kept)
        words = _write_frame(staging, "var", matrix._columns, n)
        if matrix._weights is not None:
            _write_weights(staging, matrix._weights)
        if outline.has_new_text_rules(matrix._text) or matrix._weights is not None:
            noted["version"] = 2
        if matrix._idf is not None:
            noted["weighting"] = "tfidf" if len(matrix._idf) else "counts"
            noted["text"] = matrix._text
        if matrix._idf is not None and len(matrix._idf):
            size, attributes = [len(matrix._idf)], encoding("array")
            store.create(words, "idf", size, size, float, **attributes)[:] = matrix._idf
            words.attrs["column-order"] = ["idf"]
        if weighting:
            size, attributes = [n], encoding("array")
            store.create(words, "scales", size, size, np.float32, **attributes)[:] = (
                weighting.scales
            )
            words.attrs["column-order"] = ["scales"]
            noted |= {"version": 2, "weighted": weighting.note()}
        if matrix._frequencies:
            arrays, noted["counted"] = matrix._frequencies.stored()
            notes = group.create_group("uns", attributes=encoding("dict", "0.1.0"))
            for name, values in arrays.items():
                layout = values.shape, [_SPARSE_CHUNK], values.dtype
                store.create(notes, name, *layout, **encoding("array"))[:] = values


@contextmanager
def filled_by_rows(
    place: Place,
    shape: tuple[int, int],
    dtype: Any,
    rows: Matrix,
    job: str | None,
    notes: dict[str, Any],
) -> Iterator[Rows]:
    """A dense matrix for the workers to fill in, as `dnmf transform` writes it for these `rows`.

    What `notes` has by the end becomes the group's attributes.
    """
    with _replacing(place, job=job, rows=row_key_of(rows)) as staging:
        yield Rows(staging, "X", shape, dtype, **encoding("array"))
        _write_frame(staging, "obs", rows._rows, shape[0], rows._kept)
        _write_frame(staging, "var", None, shape[1])
        staging.group.attrs.update(notes)


def _write_frame(
    staging: store.Staging,
    name: str,
    labels: Sequence[str] | None,
    length: int,
    kept: RowTable | None = None,
) -> Any:
    attributes = {**encoding("dataframe"), "_index": "_index", "column-order": []}
    frame = staging.group.create_group(name, attributes=attributes | {"unlabelled": labels is None})
    if kept:
        frames.write_columns(staging, name, kept)
    if labels is not None:
        frames.write_labels(staging, f"{name}/_index", labels, **encoding("string-array"))
        return frame
    step = min(length, _SPARSE_CHUNK)  # anndata needs an index, so it gets numbers
    index = store.create(frame, "_index", [length], [step], np.int64, **encoding("array"))
    store.write_rows(index, (np.arange(i, min(i + step, length)) for i in range(0, length, step)))
    return frame


@contextmanager
def _by_rows(array: Any) -> Iterator[tuple[Any, Source, list[Any], Array]]:
    """Yield a scheduler, the array's source, a read of each row of chunks, and their edges."""
    with Resources(current_client()).scheduler(array) as (scheduler, _):
        edges = np.unique((source := Source(array, scheduler)).edges[0])
        yield scheduler, source, [source.read(slice(*e)) for e in pairwise(edges.tolist())], edges


def _written_by_workers(staging: store.Staging, array: Any) -> bool:
    """Have the workers write a sparse matrix whose rows they can read. Return whether they did.

    They read it twice, since a chunk's place depends on the number of entries before it.
    """
    is_sparse = _blocks.is_sparse(_dask.meta_of(array))
    if not (current_client() and is_sparse and array.numblocks[1] == 1):
        return False
    with _by_rows(array) as (scheduler, source, reads, edges):
        if source.on_driver:
            return False
        counts = scheduler.spread(
            [(partial(_entries, read), read.inputs) for read in reads], "size"
        )
        offsets, plain = np.cumsum([0, *counts]), encoding("array")
        shape = {"shape": tuple(map(int, array.shape))}
        staging.group.create_group("X", attributes=encoding("csr_matrix", "0.1.0") | shape)
        targets = [
            pieces.Target("X/data", array.dtype, offsets, _SPARSE_CHUNK, plain),
            pieces.Target("X/indices", np.int32, offsets, _SPARSE_CHUNK, plain),
            pieces.Target("X/indptr", np.int64, edges + (edges > 0), _SPARSE_CHUNK, plain),
        ]
        calls = [
            (partial(_csr_arrays, read, *span, is_first=not i), read.inputs)
            for i, (read, span) in enumerate(zip(reads, pairwise(offsets), strict=True))
        ]
        pieces.fill(staging, targets, calls, scheduler)
    return True


def _entries(read: Any, inputs: Mapping[Any, Any]) -> int:
    return read(inputs, "the copy of it").nnz


def _csr_arrays(read: Any, start: int, stop: int, inputs: Any, is_first: bool) -> tuple[Array, ...]:
    if (block := read(inputs, "the copy of it")).nnz != stop - start:
        raise ValueError("The input changed while it was converted. Convert it again.")
    ends = block.indptr[not is_first :].astype(np.int64) + start
    return block.data[: block.nnz], block.indices[: block.nnz], ends


def _write_weights(staging: store.Staging, weights: Any) -> None:
    staging.group.create_group("obsm", attributes=encoding("dict", "0.1.0"))
    with _by_rows(weights) as (scheduler, _, reads, edges):
        target = pieces.Target(WEIGHTS, np.float32, edges, _SPARSE_CHUNK, encoding("array"), (1,))
        calls = [(partial(_weights, read), read.inputs) for read in reads]
        pieces.fill(staging, [target], calls, scheduler)


def _weights(read: Any, inputs: Mapping[Any, Any]) -> list[Array]:
    return [read(inputs, "the rows' weights")]


def _write_dense(group: Any, matrix: Matrix, chunks: Iterable[Chunk]) -> None:
    data = matrix.data
    rows = int(np.clip(CHUNK_BYTES // (data.shape[1] * data.dtype.itemsize), 1, data.shape[0]))
    shape = rows, max(data.chunks[1])
    X = store.create(group, "X", data.shape, shape, data.dtype, **encoding("array"))
    if data.numblocks[1] == 1:
        store.write_rows(X, (block for _, _, block in chunks))
        return
    for row, column, block in chunks:
        X[row : row + block.shape[0], column : column + block.shape[1]] = block


def _write_sparse(group: Any, matrix: Matrix, chunks: Iterable[Chunk]) -> None:
    shape = tuple(map(int, matrix.data.shape))
    blocks: Iterator[Any] = (scipy.sparse.csr_array(block) for _, _, block in chunks)
    if matrix.data.numblocks[1] > 1:
        pieces = ((row, column, block.tocoo()) for row, column, block in chunks)
        entries = (
            (c.row.astype(np.int64) + row, c.col + column, c.data) for row, column, c in pieces
        )
        blocks = spool.sorted_by_row(entries, (shape[0], shape[1]))
    X = group.create_group("X", attributes={**encoding("csr_matrix", "0.1.0"), "shape": shape})
    data, indices, indptr = (
        _Growing(store.create(X, name, [0], [_SPARSE_CHUNK], dtype))
        for name, dtype in (
            ("data", matrix.data.dtype),
            ("indices", np.int32),
            ("indptr", np.int64),
        )
    )
    indptr.append(np.zeros(1, np.int64))

    def append(block: Any) -> None:
        indptr.append(block.indptr[1:].astype(np.int64) + data.length)
        data.append(block.data[: block.nnz])
        indices.append(block.indices[: block.nnz])

    with ThreadPoolExecutor(1) as pool:  # one block is compressed while the next is made
        writing = pool.submit(append, next(blocks))
        for block in blocks:
            writing.result()
            writing = pool.submit(append, block)
        writing.result()
    for array in (data, indices, indptr):
        array.flush()


class _Growing:
    """Appends to a stored array in whole chunks: zarr would rewrite one for each part of it."""

    def __init__(self, array: Any) -> None:
        self._array, self._waiting, self.length = array, np.empty(0, array.dtype), 0

    def append(self, values: Array) -> None:
        self._waiting = np.concatenate([self._waiting, values])
        self.length += len(values)
        self.flush(len(self._waiting) - len(self._waiting) % _SPARSE_CHUNK)

    def flush(self, count: int | None = None) -> None:
        if len(ready := self._waiting[:count]):
            self._array.append(ready)
            self._waiting = self._waiting[len(ready) :]
