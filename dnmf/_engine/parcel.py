"""A job or a step on its way to a worker, without the blocks of H that it refers to."""

import io
import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle

from dnmf._dask import Key
from dnmf._engine.block import Block


class Parcel:
    """A pickle that has a name in place of each `Block`. The worker puts its own copies there.

    So a method writes its jobs in the same way whether H is one array or many blocks.
    """

    def __init__(self, value: Any) -> None:
        self._value, self._pickled = value, b""
        self.blocks: dict[str, Block] = {}
        self._dump(buffer_callback=lambda buffer: None)  # to find the blocks; it copies no array

    def _dump(self, **options: Any) -> bytes:
        blocks, file = self.blocks, io.BytesIO()

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> str | None:
                if not isinstance(value, Block):
                    return None
                blocks[name := f"block-{id(value)}"] = value
                return name

        Pickler(file, pickle.HIGHEST_PROTOCOL, **options).dump(self._value)
        return file.getvalue()

    def __getstate__(self) -> dict[str, Any]:
        return {"_pickled": self._pickled or self._dump()}

    def opened(self, copies: Mapping[Key, Any]) -> Any:
        """Return the job or step. `copies` has this worker's copy of each block, by its name."""

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> Block:
                return copies[name]

        return Unpickler(io.BytesIO(self._pickled or self._dump())).load()
