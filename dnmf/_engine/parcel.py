"""Sending a job or a step to a worker without the blocks of H that it refers to.

A large Hᵀ is cut into *blocks* of rows, and each worker keeps its own copies of those.
"""

import io
import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle

from dnmf._dask import Key
from dnmf._engine.block import Block


class Parcel:
    """A value that is pickled with a name in place of each `Block`, which `opened` puts back.

    So a method writes its jobs in the same way whether H is one array or many blocks.
    """

    def __init__(self, value: Any) -> None:
        self._value, self._pickled = value, b""
        self.blocks: dict[str, Block] = {}  # the blocks that the value refers to, by their names
        # This trial pickle only finds the blocks. The callback keeps arrays from being copied.
        self._dump(buffer_callback=lambda buffer: None)

    def _dump(self, **options: Any) -> bytes:
        """Return the value's pickle, and record in `blocks` each block that it leaves out."""
        pickler = _Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL, **options)
        pickler.blocks = self.blocks
        pickler.dump(self._value)
        # The pickler is part of a cycle, so it would hold the blocks until a garbage collection.
        pickler.clear_memo()
        del pickler.blocks
        return file.getvalue()

    def __getstate__(self) -> dict[str, Any]:
        return {"_pickled": self._pickled or self._dump()}

    def opened(self, copies: Mapping[Key, Any]) -> Any:
        """Return the job or step. `copies` has this worker's copy of each block, by its name."""
        unpickler = _Unpickler(io.BytesIO(self._pickled or self._dump()))
        unpickler.copies = copies
        return unpickler.load()


class _Pickler(cloudpickle.Pickler):
    blocks: dict[str, Block]

    def persistent_id(self, value: Any) -> str | None:
        if not isinstance(value, Block):
            return None
        self.blocks[name := f"block-{id(value)}"] = value
        return name


class _Unpickler(pickle.Unpickler):
    copies: Mapping[Key, Any]

    def persistent_load(self, name: str) -> Block:
        return self.copies[name]
