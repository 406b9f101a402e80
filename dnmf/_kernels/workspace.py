"""Memory that one thread uses again from panel to panel.

A Dask worker hands each freed array back to the system, so a new one costs its page faults.
"""

import math
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from dnmf._types import Array

CACHE_LINE = 64
_WORTH_KEEPING = 2**16  # bytes; smaller arrays come from the heap, with no page faults


class Workspace:
    def __init__(self) -> None:
        self._memory: dict[str, Array] = {}
        self._parts: dict[int, Workspace] = {}
        self._owned: dict[int, tuple[weakref.ref[Any], Any]] = {}

    def part(self, number: int) -> "Workspace":
        """For one of several jobs whose terms must all last until they are added up."""
        return self if number == 0 else self._parts.setdefault(number, Workspace())

    def own(self, owner: Any, make: Callable[[], Any]) -> Any:
        """The result of `make()`, cached from panel to panel for as long as `owner` lives."""
        self._owned = {key: pair for key, pair in self._owned.items() if pair[0]() is not None}
        if id(owner) not in self._owned:
            self._owned[id(owner)] = weakref.ref(owner), make()
        return self._owned[id(owner)][1]

    def empty(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """An array whose memory the next call with this name may use again."""
        size = math.prod(shape) * dtype.itemsize
        if size < _WORTH_KEEPING:
            return np.empty(shape, dtype)
        if name not in self._memory or len(self._memory[name]) < size:
            self._memory[name] = aligned((size,), np.dtype(np.uint8))
        return self._memory[name][:size].view(dtype).reshape(shape)


def frozen(array: Array, dtype: Any) -> Array:
    """A read-only view: the user's data stays safe, and each kernel is compiled once."""
    if dtype is not None and array.dtype != dtype:
        with np.errstate(over="ignore"):  # the survey reports the infinity, with its place
            array = array.astype(dtype, "C")
    elif array.flags.c_contiguous and not array.flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.setflags(write=False)
    return view


def aligned(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """An empty array that starts on a cache line."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + CACHE_LINE, np.uint8)
    skip = -memory.ctypes.data % CACHE_LINE
    return memory[skip : skip + size].view(dtype).reshape(shape)


_spares: ContextVar[list[Array] | None] = ContextVar("spares", default=None)


@contextmanager
def recycling() -> Iterator[None]:
    """Let `recycled` hand out the same memory again, in this thread."""
    token = _spares.set([])
    try:
        yield
    finally:
        _spares.reset(token)


def recycled(size: int) -> Array:
    """A byte buffer. Inside `recycling`, an earlier one is reused once no view of it is left."""
    spares = _spares.get()
    if spares is None:
        return np.empty(size, np.uint8)
    for i in range(len(spares)):
        if sys.getrefcount(spares[i]) == 2 and size <= len(spares[i]) < 1.1 * size:
            return spares[i][:size]
    spares[:] = [*spares[-1:], np.empty(size + size // 64, np.uint8)]
    return spares[-1][:size]
