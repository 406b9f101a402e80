"""The checkpoint: one .npz file, since one file is what every file system replaces atomically."""

import io
import json
import zipfile
from typing import Any

import numpy as np

from dnmf._formats.places import PathLike, Place
from dnmf._types import Array

VERSION = 1
_NAME = "checkpoint.npz"


class CheckpointFile:
    def __init__(self, folder: PathLike) -> None:
        self.location = Place.of(folder)
        self._file = self.location / _NAME
        if self.location.is_file():
            raise ValueError(
                f"The checkpoint path {self.location} is a file, and will not be overwritten. "
                "Name a folder, or a path that does not exist yet."
            )

    def read(self) -> tuple[Array, dict[str, Any]] | None:
        """The driver's factor and the fit's state, or None if nothing has been saved."""
        if not self._file.exists():
            return None
        content = io.BytesIO(self._file.read_bytes())
        try:
            with np.load(content, allow_pickle=False) as members:
                state = json.loads(members["state"].tobytes())
                factor = members["factor"] if state["version"] == VERSION else None
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError, TypeError, OSError):
            raise ValueError(
                f"The checkpoint {self._file} is damaged, or not dnmf's. Delete it to start afresh."
            ) from None
        if factor is None:
            raise ValueError(
                f"The checkpoint {self._file} has format version {state['version']}, but this dnmf "
                f"reads up to {VERSION}. Upgrade dnmf."
            )
        return factor, state

    def write(self, factor: Array, state: dict[str, Any]) -> None:
        text = json.dumps({"version": VERSION, **state}).encode()
        content = io.BytesIO()
        np.savez(content, factor=factor, state=np.frombuffer(text, np.uint8))
        self._file.write_atomically(content.getbuffer())

    def check_writable(self) -> None:
        """Also clears away the drafts that a killed process left."""
        probe = self.location / f".{_NAME}.probe.tmp"
        try:
            probe.write_atomically(b"")
        except (PermissionError, NotADirectoryError, FileExistsError, FileNotFoundError) as error:
            raise ValueError(f"Cannot write a checkpoint at {self.location}: {error}") from None
        for name in self.location.children():
            if name.startswith(f".{_NAME}.") and name.endswith(".tmp"):
                (self.location / name).remove()
