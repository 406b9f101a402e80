"""zarr reads a missing chunk as zeros. We write every chunk, so a missing one is damage."""

from typing import Any

from zarr.storage import WrapperStore


class NoGaps(WrapperStore[Any]):
    @property
    def unwrapped(self) -> Any:
        """For `dnmf._zarr`, which leaves a missing chunk to `get`."""
        return self._store

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and "/c/" in key:
            raise ValueError(f"The stored chunk {key} is missing from {self._store}.")
        return value
