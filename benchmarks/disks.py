"""The local disk, slowed down or metered.

Workers import this module, so it must stay as light as dnmf itself.
"""

import io
import os
import sys
import threading
import time
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem

LOG = "DNMF_BYTES_READ"  # the environment variable that names the log


class SlowDisk(LocalFileSystem):
    """The local disk, where a worker waits so many seconds for each file that it reads."""

    def __init__(self, seconds: float, **options: Any) -> None:
        super().__init__(**options)
        self.seconds = seconds

    def _open(self, path: str, *arguments: Any, **options: Any) -> Any:
        if threading.current_thread().name.startswith("Dask-Default"):
            time.sleep(self.seconds)
        return super()._open(path, *arguments, **options)


class _File(io.FileIO):
    def read(self, size: int | None = -1) -> bytes:
        data = super().read(size)
        with open(os.environ[LOG], "a") as log:
            print(len(data), file=log)
        return data


class _MeteredDisk(LocalFileSystem):
    def _open(self, path: str, mode: str = "rb", *arguments: Any, **options: Any) -> Any:
        if mode == "rb" and path.endswith(".parquet"):
            return _File(path)
        return super()._open(path, mode, *arguments, **options)


def metered() -> None:
    """Run the command line, and log the bytes that any of its processes reads from Parquet."""
    from dnmf._cli.main import main as run

    fsspec.register_implementation("file", _MeteredDisk, clobber=True)
    sys.exit(run(sys.argv[1:]))
