"""Memory that one thread uses again from panel to panel.

A Dask worker hands each freed array back to the system, so a new one costs its page faults.
"""

import math
from typing import Any

import numpy as np

from dnmf._types import Array

CACHE_LINE = 64


class Workspace:
    def __init__(self) -> None:
        self._memory: dict[str, Array] = {}

    def empty(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
        """An array that starts on a cache line. The next of its name takes its place."""
        size = math.prod(shape) * dtype.itemsize
        if name not in self._memory or len(self._memory[name]) < size + CACHE_LINE:
            self._memory[name] = np.empty(size + CACHE_LINE, np.uint8)
        skip = -self._memory[name].ctypes.data % CACHE_LINE
        return self._memory[name][skip : skip + size].view(dtype).reshape(shape)
