"""Dense and compressed sparse matrices inside zarr or HDF5, read lazily by whoever needs them."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
import scipy.sparse

from dnmf import _blocks, _zarr
from dnmf._blocks import ReadHere
from dnmf._formats import matrix
from dnmf._formats.readers import hdf5
from dnmf._lazy import on_use
from dnmf._storage.witness import Witness
from dnmf._types import Array, DaskArray

da = on_use("dask.array")  # a worker that only reads does without it

_POINTERS_AT_ONCE = 2**22
_ROW_BYTES = 64  # keeps a run of nearly empty rows from making a very tall chunk
_WIDE_BAND = 128e6
_MOST_CHUNKS = 2**23
_LARGEST_CHUNK = 2**35  # bytes
_FREE_BYTES, _BEST_PACKING = 2**33, 10**6


class Container(Protocol):
    """Picklable, so that a worker can open it."""

    def open(self) -> AbstractContextManager[Any]: ...

    def witness(self, *arrays: Any) -> Witness | None:
        """Of the files that hold these arrays of it."""


@dataclass(frozen=True)
class Zarr:
    root: Any  # a group or an array
    # Around each read. It fails if another job has replaced the store meanwhile.
    guard: Callable[[], AbstractContextManager[None]] = nullcontext

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            with self.guard():
                yield self.root
        except RuntimeError as error:
            if "decompress" not in str(error):
                raise
            raise ValueError(f"A chunk of {self.root.store_path} is damaged: {error}") from None

    def witness(self, *arrays: Any) -> Witness | None:
        return _zarr.witness(*arrays)


_ONE_READER = threading.RLock()


@dataclass(frozen=True)
class Held:
    """An object that the user has open, which only this process can read."""

    root: Any

    @contextmanager
    def open(self) -> Iterator[Any]:
        with _ONE_READER:  # netCDF's library is not safe for threads
            yield self.root

    def witness(self, *arrays: Any) -> None:
        hdf5.check_sources(arrays)


def lazily(
    load: Callable[..., Any],
    container: Container,
    arrays: Sequence[Any],
    arguments: Sequence[tuple[Any, ...]],
    *layout: Any,
    **sizes: Any,
) -> DaskArray:
    """As `from_loader`, where each chunk is `load(container, *arguments[i])` from these arrays."""
    witness = container.witness(*arrays)
    if isinstance(container, Held):
        chunks: list[Any] = [(ReadHere(load, container, *each),) for each in arguments]
        return matrix.from_loader(ReadHere.get, chunks, *layout, **sizes, on_driver=True)
    chunks = [(container, *each) for each in arguments]
    return matrix.from_loader(load, chunks, *layout, **sizes, witnesses=[witness])


def check_stored(node: Any) -> None:
    """Refuse an array whose header would make us allocate or plan without bound."""
    declared, stored = math.prod(node.shape) * node.dtype.itemsize, getattr(node, "chunks", None)
    if stored and math.prod(map(min, stored, node.shape)) * node.dtype.itemsize > _LARGEST_CHUNK:
        raise ValueError(f"Its chunks of shape {stored} are beyond the limit of 2³⁵ bytes.")
    # HDF5 reads what was never written as zeros.
    if declared > _FREE_BYTES and not getattr(node, "is_virtual", True):
        size = node.id.get_storage_size()
        if declared > _BEST_PACKING * size:
            raise ValueError(
                f"It declares the shape {node.shape}, but stores {size:,} bytes; the limit is a "
                "million times those. The file is unfinished, or the header is wrong."
            )


def labels(node: Any, count: int) -> Array:
    return checked_labels(node, count)[:]


def checked_labels(node: Any, count: int) -> Any:
    if node.shape[:1] != (count,):
        raise ValueError(
            f"It has labels of shape {node.shape} for a side of {count:,}. It is damaged."
        )
    check_stored(node)
    return node


def _dense_rows(container: Container, key: str, rows: slice, transpose: bool) -> Any:
    with container.open() as root:
        node = root[key] if key else root
        block = np.ascontiguousarray(node[:, rows].T) if transpose else _zarr.read(node, rows)
        # zarr's `_FillValue` is xarray's, in an encoding of its own.
        return (
            block
            if isinstance(container, Zarr)
            else _blocks.masked(block, getattr(node, "attrs", {}))
        )


def _tile(guard: Callable[[], AbstractContextManager[None]], node: Any, index: Any) -> Array:
    with guard():
        return node[index]


def dense(container: Container, root: Any, key: str, transpose: bool = False) -> DaskArray:
    node, order = root[key] if key else root, slice(None, None, -1 if transpose else 1)
    matrix.check_dense(node.shape[order])
    _blocks.check_dtype(dtype := node.dtype)
    check_stored(node)
    rows, columns = node.shape[order]
    stored: Any = (getattr(node, "chunks", None) or (1, 1))[order]
    row_bytes = columns * dtype.itemsize
    if isinstance(container, Zarr):
        if stored[0] * row_bytes > _WIDE_BAND and stored[1] < columns:
            if -(-rows // stored[0]) * -(-columns // stored[1]) > _MOST_CHUNKS:
                raise ValueError(f"Its chunks of shape {stored} are more than the limit of 2²³.")
            tile = partial(_tile, container.guard)
            whole = da.from_array(node, chunks=stored, name=False, getitem=tile)
            return matrix.witnessed_array(whole, container.witness(node))
        container, key = replace(container, root=node), ""  # spares tasks a look at the metadata
    edges = matrix.row_edges(
        rows,
        row_bytes,
        stored[0] if isinstance(container, Zarr) or stored[0] * row_bytes <= _WIDE_BAND else 1,
    )
    arguments = [(key, slice(*ends), transpose) for ends in pairwise(edges)]
    if isinstance(container, Held):  # netCDF unpacks its integers into floats
        dtype = _dense_rows(container, key, slice(1), transpose).dtype
    size = edges[1] * columns * dtype.itemsize
    layout = edges, columns, dtype
    return lazily(
        _dense_rows, container, [node], arguments, *layout, sparse=False, chunk_bytes=size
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
) -> DaskArray:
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
    for array in (data, indptr):
        check_stored(array)
    if rows > max(2**31, data.shape[0] * 100) or columns >= 2**31 or data.shape[0] > 2**45:
        matrix.check_declared((rows, columns), data.shape[0])
    entry = data.dtype.itemsize + indices.dtype.itemsize
    # A stored chunk is decoded whole, so ours are no smaller.
    target = max(matrix.CHUNK_BYTES, entry * min((data.chunks or (1,))[0], data.shape[0]))
    edges, largest = _balanced_edges(indptr, data.shape[0], entry, target)
    arguments = [(keys, start, stop, columns) for start, stop in pairwise(edges)]
    dtype = _sparse_dtype(data.dtype)
    return lazily(
        _compressed_rows,
        container,
        [data, indices, indptr],
        arguments,
        edges,
        columns,
        dtype,
        sparse=True,
        chunk_bytes=largest,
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
