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


class Staged(WrapperStore[Any]):
    """A committed stage, whose members may be copied up into their group at any moment."""

    def __init__(self, store: Any, group: Any) -> None:
        super().__init__(store)
        self._group = group

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if value is None and not await self._store.exists("zarr.json"):
            return await self._group.get(key, prototype, byte_range)
        return value
