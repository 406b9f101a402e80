"""Where a zarr array lies; and whole chunks of one on a local disk, read straight into their place.

zarr reads each chunk into new memory, decodes it into more, and copies it from there. That
makes a streamed pass about twice as long. Anything unusual is left to zarr.
"""

import json
import math
import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dnmf._kernels.workspace import recycled
from dnmf._lazy import is_a, on_use
from dnmf._storage.failures import reaching
from dnmf._storage.listing import name_of
from dnmf._storage.witness import Witness
from dnmf._types import Array

numcodecs, zarr = on_use("numcodecs"), on_use("zarr")
local = on_use("fsspec.implementations.local")

# The codecs of zarr format 3 that are decoded here, with the options that numcodecs needs for each.
# An array with any other codec is left to zarr.
_CODECS: dict[str, dict[str, str]] = {"zstd": {}, "blosc": {}, "crc32c": {"location": "end"}}


def is_plain(array: Any) -> bool:
    """Whether it is zarr's own array. A subclass may read in its own way."""
    return is_a(array, "zarr.Array") and type(array) is zarr.Array


def read(array: Any, index: Any) -> Array:
    """array[index]"""
    if (
        is_a(array, "zarr.Array")
        and (folder := _folder(array))
        and (rows := _whole_chunks(array, index))
    ):
        try:
            return _read(array, folder, rows)
        except (OSError, KeyError, ValueError, RuntimeError):
            pass  # zarr fills in a missing chunk, and names a damaged one
    return array[index]


def witness(*arrays: Any) -> Witness | None:
    """Of arrays or groups in one store. None if they hold their data, or it is absent here too."""
    first, disk = arrays[0], local.LocalFileSystem()
    if isinstance(first.store, zarr.storage.ZipStore):
        return Witness.of_files(disk, [str(first.store.path)])
    if folder := _folder(first):
        older = ".zarray" if isinstance(first, zarr.Array) else ".zgroup"
        mark = folder / ("zarr.json" if first.metadata.zarr_format == 3 else older)
        folders = (str(_folder(array)) for array in arrays)
        return Witness.of_files(disk, folders, str(mark)) if mark.exists() else None
    if isinstance(first.store, zarr.storage.MemoryStore):
        return None
    name = str(first.store_path)
    if isinstance(store := _unwrapped(first.store), zarr.storage.FsspecStore):
        name = name_of(store.fs, f"{store.path}/{first.path}".rstrip("/"))
    return Witness(name, partial(_metadata, first, name))


def _metadata(array: Any, name: str) -> str | None:
    """As the store has it now. Only zarr knows how to ask any kind of store."""
    try:
        with reaching(name):
            version = array.metadata.zarr_format
            opener: Any = zarr.open_array if isinstance(array, zarr.Array) else zarr.open_group
            again = opener(array.store, path=array.path, mode="r", zarr_format=version)
    except FileNotFoundError:
        return None
    return json.dumps(again.metadata.to_dict(), sort_keys=True, default=str)


def _unwrapped(store: Any) -> Any:
    """Our own stores name the plain one whose files they read."""
    while hasattr(store, "unwrapped"):
        store = store.unwrapped
    return store


def _folder(array: Any) -> Path | None:
    """Only for the plainest stores: any other may do something of its own with each read."""
    store = _unwrapped(array.store)
    if type(store) is zarr.storage.LocalStore:
        return store.root / array.path
    if (
        type(store) is zarr.storage.FsspecStore
        and type(getattr(store.fs, "sync_fs", None)) is local.LocalFileSystem
    ):
        return Path(store.path, array.path)
    return None


def _whole_chunks(array: Any, index: Any) -> range | None:
    """The first rows of the chunks, if the index takes whole ones that are as wide as the array."""
    if array.ndim != 2 or array.shards or array.filters:
        return None
    spans = [*(index if isinstance(index, tuple) else [index]), slice(None)][:2]
    if not all(isinstance(span, slice) for span in spans) or array.dtype.kind not in "iuf":
        return None
    rows, columns = (range(length)[span] for length, span in zip(array.shape, spans, strict=True))
    height, width = array.chunks
    if array.metadata.zarr_format == 2:
        plain = array.metadata.order == "C"
    else:
        layout = array.serializer.to_dict()
        plain = layout["name"] == "bytes" and layout.get("configuration", {}).get("endian") != "big"
    plain = plain and array.dtype.isnative and np.little_endian and columns == range(array.shape[1])
    aligned = rows.step == 1 and rows.start % height == rows.stop % height == 0
    return rows[::height] if plain and aligned and width == array.shape[1] else None


def _read(array: Any, folder: Path, firsts: range) -> Array:
    codecs = array.compressors
    if array.metadata.zarr_format == 3:
        names = (codec.to_dict()["name"] for codec in codecs)
        codecs = [numcodecs.get_codec({"id": name, **_CODECS[name]}) for name in names]
    shape = len(firsts), *array.chunks
    out = recycled(math.prod(shape) * array.dtype.itemsize).view(array.dtype).reshape(shape)
    for first, chunk in zip(firsts, out, strict=True):
        key = array.metadata.encode_chunk_key((first // array.chunks[0], 0))
        with open(folder / key, "rb", buffering=0) as file:
            size = os.fstat(file.fileno()).st_size
            stored: Any = recycled(size) if codecs else chunk.reshape(-1).view(np.uint8)
            if not file.readinto(stored) == size == len(stored):
                raise ValueError("The file is not the size of a chunk.")
        for codec in codecs[:0:-1]:
            stored = codec.decode(stored)
        if codecs:
            # A decoder does not say how much it wrote. So the last entry is first filled with an
            # unlikely byte, which only a chunk that is too short would leave in place.
            last_entry, mark = chunk[-1, -1:].view(np.uint8), 0xA5
            last_entry[:] = mark
            codecs[0].decode(stored, out=chunk)
            if (last_entry == mark).all():
                raise ValueError("The chunk may be short.")
    return out.reshape(-1, array.shape[1])
