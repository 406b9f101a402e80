"""Where arrays wait: in memory while they are small, else in a temporary file."""

import mmap
import tempfile
import threading
import uuid
import weakref
from contextlib import AbstractContextManager
from typing import IO, Any, NamedTuple

import numpy as np

from dnmf._storage.failures import needing_room
from dnmf._types import Array
from dnmf._worker import worker_address

IN_MEMORY_BYTES = 64e6

_shared = weakref.WeakValueDictionary[str, "Scratch"]()


class Scratch:
    """Holds arrays for later: the first `in_memory` bytes in memory, and the rest on disk.

    The file has no name in any folder. So it goes when the last of its stashes is dropped, or when
    the process ends, even if that is killed.
    """

    def __init__(self, in_memory: float | None = None, name: str | None = None) -> None:
        self.in_memory = IN_MEMORY_BYTES if in_memory is None else in_memory
        self._file: IO[bytes] | None = None
        self._bytes, self._lock, self.name = 0, threading.Lock(), name

    @classmethod
    def shared(cls, in_memory: float, name: str | None = None) -> "Scratch":
        """Return a scratch that has a twin in each process that it or one of its stashes reaches.

        Such a stash goes into the twin, so what waited on disk here does not fill the memory there.
        """
        name = name or uuid.uuid4().hex
        return _shared.setdefault(name, cls(in_memory, name))

    def __reduce__(self) -> tuple[Any, ...]:
        return Scratch.shared, (self.in_memory, self.name)

    @property
    def on_disk(self) -> bool:
        return self._file is not None

    def put(self, *arrays: Array) -> "Stash":
        with self._lock:
            self._bytes += sum(array.nbytes for array in arrays)
            if self._bytes <= self.in_memory:
                return Stash(arrays, self)
            with in_temporary_folder():
                return Stash(tuple(map(self._written, arrays)), self)

    def _written(self, array: Array) -> "_Stored":
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="dnmf-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(-self._file.seek(0, 2) % 8, 1)  # aligned for any type
        left = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        while left:
            left = left[self._file.write(left) :]
        return _Stored(self._file, offset, array.nbytes, array.dtype, array.shape)


def in_temporary_folder() -> AbstractContextManager[None]:
    """Around any write to a temporary file."""
    folder, worker = tempfile.gettempdir(), worker_address()
    return needing_room(
        f"temporary files in {folder}" + f" on worker {worker}" * bool(worker),
        "Free some space there, or set TMPDIR to a folder on a larger disk.",
    )


class _Stored(NamedTuple):
    file: IO[bytes]
    offset: int
    size: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def mapped(self) -> Array:
        if not self.size:
            return np.empty(self.shape, self.dtype)
        skip, read = self.offset % mmap.ALLOCATIONGRANULARITY, mmap.ACCESS_READ
        pages = mmap.mmap(
            self.file.fileno(), skip + self.size, access=read, offset=self.offset - skip
        )
        return np.ndarray(self.shape, self.dtype, pages, skip)


class Stash:
    """Some arrays that were put into a scratch."""

    def __init__(self, parts: tuple[Array | _Stored, ...], scratch: Scratch | None = None) -> None:
        self._parts, self._scratch = parts, scratch  # the reference keeps the scratch's file open

    @property
    def nbytes(self) -> int:
        """The bytes that it takes in memory."""
        return sum(part.nbytes for part in self._parts if not isinstance(part, _Stored))

    @property
    def size(self) -> int:
        """The bytes that it takes in memory and on disk together."""
        return self.nbytes + sum(part.size for part in self._parts if isinstance(part, _Stored))

    def views(self) -> tuple[Array, ...]:
        """Return the arrays without reading them. Only the pages that are used take memory."""
        return tuple(p.mapped() if isinstance(p, _Stored) else p for p in self._parts)

    def get(self, rows: slice = slice(None)) -> tuple[Array, ...]:
        """Return the arrays in memory, or the same rows of each."""
        return tuple(
            p.mapped()[rows].copy() if isinstance(p, _Stored) else p[rows] for p in self._parts
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker cannot see this disk, so the data itself travels."""
        if self._scratch and self._scratch.name:
            return Scratch.put, (self._scratch, *self.get())
        return Stash, (self.get(),)
