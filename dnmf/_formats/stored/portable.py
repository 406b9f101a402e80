"""zarr's store for a local folder, in a form that any operating system can unpickle."""

from functools import partial
from typing import Any

from zarr.storage import LocalStore


class PortableStore(LocalStore):
    @property
    def unwrapped(self) -> LocalStore:
        """For `dnmf._zarr`, which trusts only zarr's own class to read in the usual way."""
        return LocalStore(self.root, read_only=self.read_only)

    def __reduce__(self) -> tuple[Any, ...]:
        """zarr's own pickle holds a `WindowsPath` on Windows, which Linux cannot make."""
        return partial(PortableStore, read_only=self.read_only), (str(self.root),)
