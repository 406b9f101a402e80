"""Where arrays wait: in memory while they are small, else in a temporary folder."""

import math
import os
import shutil
import tempfile
import weakref
from contextlib import AbstractContextManager
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dnmf._storage.failures import needing_room
from dnmf._types import Array
from dnmf._worker import worker_address

IN_MEMORY_BYTES = 64e6


class Scratch:
    """Holds arrays for later. Its files go when the last of its stashes is dropped."""

    def __init__(self, in_memory: float | None = None) -> None:
        self._in_memory = IN_MEMORY_BYTES if in_memory is None else in_memory
        self._folder: Path | None = None
        self._bytes, self._numbers = 0, count()

    @property
    def on_disk(self) -> bool:
        return self._folder is not None

    def put(self, *arrays: Array) -> "Stash":
        self._bytes += sum(array.nbytes for array in arrays)
        if self._bytes <= self._in_memory:
            return Stash(arrays)
        with in_temporary_folder():
            return self._written(arrays)

    def _written(self, arrays: tuple[Array, ...]) -> "Stash":
        if self._folder is None:
            self._folder = Path(tempfile.mkdtemp(prefix="dnmf-"))
            weakref.finalize(self, _remove, self._folder, os.getpid())
        path, parts = self._folder / str(next(self._numbers)), []
        with open(path, "wb") as file:
            for array in arrays:
                parts.append(_Stored(path, file.tell(), array.dtype, array.shape))
                # NumPy's own `tofile` does not say why a write fell short.
                file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        return Stash(tuple(parts), self)


def in_temporary_folder() -> AbstractContextManager[None]:
    """Around any write to a temporary file."""
    folder, worker = tempfile.gettempdir(), worker_address()
    return needing_room(
        f"temporary files in {folder}" + f" on worker {worker}" * bool(worker),
        "Free some space there, or set TMPDIR to a folder on a larger disk.",
    )


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave it to its parent
        shutil.rmtree(folder, ignore_errors=True)


class _Stored(NamedTuple):
    path: Path
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def read(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        width = math.prod(self.shape[1:])
        offset = self.offset + start * width * self.dtype.itemsize
        values = np.fromfile(self.path, self.dtype, (stop - start) * width, offset=offset)
        return values.reshape(stop - start, *self.shape[1:])


class Stash:
    def __init__(self, parts: tuple[Array | _Stored, ...], scratch: Scratch | None = None) -> None:
        self._parts, self._scratch = parts, scratch  # the reference keeps the scratch's files alive

    @property
    def nbytes(self) -> int:
        """In memory."""
        return sum(part.nbytes for part in self._parts if not isinstance(part, _Stored))

    def get(self, rows: slice = slice(None)) -> tuple[Array, ...]:
        """The arrays, or the same rows of each."""
        return tuple(p.read(rows) if isinstance(p, _Stored) else p[rows] for p in self._parts)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stash, (self.get(),)  # a worker cannot see this disk, so the data itself travels
