"""Dense and compressed sparse matrices inside zarr or HDF5, read lazily by whoever needs them."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import dask.array as da
import numpy as np
import scipy.sparse

from dnmf import _blocks
from dnmf._extras import require
from dnmf._formats import matrix
from dnmf._formats.places import Place

_POINTERS_AT_ONCE = 2**22
_ROW_BYTES = 64  # keeps a run of nearly empty rows from making a very tall chunk
_WIDE_BAND = 128e6


class Container(Protocol):
    """Picklable, so that a worker can open it."""

    def open(self) -> AbstractContextManager[Any]: ...


@dataclass(frozen=True)
class Zarr:
    root: Any  # a group or an array

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            yield self.root
        except RuntimeError as error:
            if "decompress" not in str(error):
                raise
            raise ValueError(f"A chunk of {self.root.store_path} is damaged: {error}") from None


@dataclass(frozen=True)
class Hdf5:
    place: Place

    @contextmanager
    def open(self) -> Iterator[Any]:
        h5py = require("h5py", "hdf5", "Reading HDF5")
        with nullcontext(self.place.path) if self.place.is_local else self.place.open() as source:
            try:
                file = h5py.File(source, "r")
            except OSError as error:
                if error.errno:
                    raise
                raise ValueError(f"It is not HDF5, or is cut short: {error}") from None
            with file:
                yield file


def _dense_rows(container: Container, key: str, start: int, stop: int) -> Any:
    with container.open() as root:
        return (root[key] if key else root)[start:stop]


def dense(container: Container, root: Any, key: str) -> da.Array:
    node = root[key] if key else root
    matrix.check_shape(node.shape)
    _blocks.check_dtype(node.dtype)
    (rows, columns), stored = node.shape, node.chunks or (1, node.shape[1])
    row_bytes = columns * node.dtype.itemsize
    if isinstance(container, Zarr):
        if stored[0] * row_bytes > _WIDE_BAND and stored[1] < columns:
            return da.from_array(node, chunks=stored, name=False)
        container, key = Zarr(node), ""  # spares each task a look at the metadata
    edges = matrix.row_edges(
        rows,
        row_bytes,
        stored[0] if isinstance(container, Zarr) or stored[0] * row_bytes <= _WIDE_BAND else 1,
    )
    arguments = [(container, key, start, stop) for start, stop in pairwise(edges)]
    size = edges[1] * row_bytes
    return matrix.from_loader(
        _dense_rows, arguments, edges, columns, node.dtype, sparse=False, chunk_bytes=size
    )


def _compressed_rows(
    container: Container, keys: tuple[str, ...], start: int, stop: int, width: int
) -> Any:
    with container.open() as root:
        data, indices, pointers = (root[key] for key in keys)
        indptr = pointers[start : stop + 1].astype(np.int64)
        _blocks.check_indptr(indptr, data.shape[0])
        stored = slice(int(indptr[0]), int(indptr[-1]))
        indptr, indices, data = indptr - indptr[0], indices[stored], data[stored]
    _blocks.check_compressed(indptr, indices, data, width)
    kind = np.int32 if max(width, indptr[-1]) < 2**31 else np.int64
    data = data.astype(_sparse_dtype(data.dtype), copy=False)
    arrays = data, indices.astype(kind, copy=False), indptr.astype(kind)
    return scipy.sparse.csr_array(arrays, (stop - start, width))


def _sparse_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float32) if dtype == np.float16 else dtype.newbyteorder("=")


def compressed(
    container: Container,
    root: Any,
    key: str,
    shape: Any,
    members: tuple[str, str, str] = ("data", "indices", "indptr"),
) -> da.Array:
    """CSR arrays, in chunks of about equal bytes. Only `indptr` is read now, and checked."""
    keys = tuple(f"{key}/{member}".lstrip("/") for member in members)
    if absent := [name for name in keys if name not in root]:
        raise ValueError(f"The sparse matrix lacks its array {absent[0]!r}.")
    (data, indices, indptr), (rows, columns) = (root[name] for name in keys), map(int, shape)
    matrix.check_shape((rows, columns))
    if indptr.shape != (rows + 1,) or indices.shape != data.shape:
        raise ValueError(
            f"The sparse matrix is damaged: for shape {rows} × {columns} it has {indptr.shape[0]} "
            f"pointers, {indices.shape[0]} indices and {data.shape[0]} values."
        )
    entry = data.dtype.itemsize + indices.dtype.itemsize
    # A stored chunk is decoded whole, so ours are no smaller.
    target = max(matrix.CHUNK_BYTES, entry * min((data.chunks or (1,))[0], data.shape[0]))
    edges, largest = _balanced_edges(indptr, data.shape[0], entry, target)
    arguments = [(container, keys, start, stop, columns) for start, stop in pairwise(edges)]
    dtype = _sparse_dtype(data.dtype)
    return matrix.from_loader(
        _compressed_rows, arguments, edges, columns, dtype, sparse=True, chunk_bytes=largest
    )


def _balanced_edges(indptr: Any, stored: int, entry: int, target: int) -> tuple[list[int], int]:
    rows, edges, offsets = indptr.shape[0] - 1, [0], [0]
    for start in range(0, rows, _POINTERS_AT_ONCE):
        pointers = indptr[start : start + _POINTERS_AT_ONCE + 1].astype(np.int64)
        _blocks.check_indptr(pointers, stored)
        size = entry * pointers + _ROW_BYTES * np.arange(start, start + len(pointers))
        cuts = np.flatnonzero(np.diff(size // target)) + 1
        edges += (start + cuts).tolist()
        offsets += size[cuts].tolist()
    if pointers[-1] != stored:
        raise ValueError(
            f"The sparse matrix is damaged: its indptr ends at {pointers[-1]}, but it holds "
            f"{stored} values. Write it again, with int64 pointers."
        )
    if edges[-1] < rows:
        edges, offsets = [*edges, rows], [*offsets, size[-1]]
    return edges, int(np.diff(offsets).max())
