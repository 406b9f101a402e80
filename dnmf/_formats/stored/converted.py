"""What `dnmf convert` writes: a matrix by rows, in anndata's zarr layout."""

from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse

from dnmf._formats import spool
from dnmf._formats.matrix import CHUNK_BYTES, Matrix
from dnmf._formats.places import Place
from dnmf._formats.stored import store
from dnmf._formats.stored.rows import Rows
from dnmf._formats.traced import row_key_of
from dnmf._types import Array

Chunk = tuple[int, int, Any]  # first row, first column, values

# The number of values in each zarr chunk of the long one-dimensional arrays: the three of a CSR
# matrix, an index of row or column numbers, and the terms' hashes and counts.
_SPARSE_CHUNK = 2**19


def _encoding(kind: str, version: str) -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}


@contextmanager
def _replacing(place: Place, **origin: Any) -> Iterator[store.Staging]:
    """`origin` is as in `Traced`."""
    with store.replacing(place, "matrix") as staging:
        staging.group.attrs.update(_encoding("anndata", "0.1.0"), origin=origin)
        yield staging


def write(place: Place, matrix: Matrix, chunks: Iterator[Chunk], job: str | None = None) -> None:
    with _replacing(place, job=job, rows=row_key_of(matrix)) as (_, group, noted):
        first = next(chunks)
        write_values = _write_dense if isinstance(first[2], np.ndarray) else _write_sparse
        write_values(group, matrix, chain([first], chunks))
        _write_frame(group, "obs", matrix.row_names, matrix.data.shape[0])
        words = _write_frame(group, "var", matrix._columns, matrix.data.shape[1])
        if matrix._idf is not None:
            noted["weighting"] = "tfidf" if len(matrix._idf) else "counts"
            noted["text"] = matrix._text
        if matrix._idf is not None and len(matrix._idf):
            size, attributes = [len(matrix._idf)], _encoding("array", "0.2.0")
            store.create(words, "idf", size, size, float, **attributes)[:] = matrix._idf
            words.attrs["column-order"] = ["idf"]
        if matrix._frequencies:
            hashes, counts, noted["counted"] = matrix._frequencies.stored()
            notes = group.create_group("uns", attributes=_encoding("dict", "0.1.0"))
            for name, values in (("term_hashes", hashes), ("term_counts", counts)):
                layout = values.shape, [_SPARSE_CHUNK], values.dtype
                store.create(notes, name, *layout, **_encoding("array", "0.2.0"))[:] = values


@contextmanager
def filled_by_rows(
    place: Place, shape: tuple[int, int], dtype: Any, row_names: list[str] | None, job: str | None
) -> Iterator[Rows]:
    """A dense matrix whose rows the workers fill in, as `dnmf transform` writes it."""
    with _replacing(place, job=job) as staging:
        yield Rows(staging, "X", shape, dtype, **_encoding("array", "0.2.0"))
        _write_frame(staging.group, "obs", row_names, shape[0])
        _write_frame(staging.group, "var", None, shape[1])


def _write_frame(group: Any, name: str, labels: list[str] | None, length: int) -> Any:
    attributes = {**_encoding("dataframe", "0.2.0"), "_index": "_index", "column-order": []}
    frame = group.create_group(name, attributes={**attributes, "unlabelled": labels is None})
    if labels is not None:
        store.write_labels(frame, "_index", labels, **_encoding("string-array", "0.2.0"))
        return frame
    step = min(length, _SPARSE_CHUNK)  # anndata needs an index, so it gets numbers
    index = store.create(frame, "_index", [length], [step], np.int64, **_encoding("array", "0.2.0"))
    store.write_rows(index, (np.arange(i, min(i + step, length)) for i in range(0, length, step)))
    return frame


def _write_dense(group: Any, matrix: Matrix, chunks: Iterable[Chunk]) -> None:
    data = matrix.data
    rows = int(np.clip(CHUNK_BYTES // (data.shape[1] * data.dtype.itemsize), 1, data.shape[0]))
    shape = rows, max(data.chunks[1])
    X = store.create(group, "X", data.shape, shape, data.dtype, **_encoding("array", "0.2.0"))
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
    X = group.create_group("X", attributes={**_encoding("csr_matrix", "0.1.0"), "shape": shape})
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
