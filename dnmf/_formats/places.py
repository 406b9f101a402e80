"""A path or URL, with the file system that it lies on."""

import os
import re
import reprlib
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias
from urllib.parse import parse_qsl

import fsspec
import fsspec.compression
from fsspec.implementations.local import LocalFileSystem

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

PathLike: TypeAlias = str | os.PathLike[str]

COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}

_WEB = ("http://", "https://")
# Accept the large windows that `zstd --long=31` writes.
_LONG_WINDOW: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}


@dataclass(frozen=True)
class Place:
    fs: Any
    path: str

    @classmethod
    def of(cls, path: "PathLike | Place", storage_options: dict[str, Any] | None = None) -> "Place":
        if isinstance(path, Place):
            return path
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise ValueError(f"Expected a path or URL, not {reprlib.repr(path)}.")
        url = os.fspath(path)
        options = dict(storage_options or {}) if "://" in url else {}
        if url.startswith("s3://"):  # other processes write there, so no listing may be remembered
            options.setdefault("use_listings_cache", False)
        if url.startswith(_WEB) and "?" in url:  # a query may be secret, so keep it out of `path`
            url, _, query = url.partition("?")
            options["params"] = parse_qsl(query, keep_blank_values=True)
        return cls(*fsspec.core.url_to_fs(url, **options))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        if self.is_web:
            return re.sub(r"//[^/]*@", "//", self.path, count=1)  # no password
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    @property
    def is_web(self) -> bool:
        """A web server may list no folder, and serve no part of a file."""
        return self.path.startswith(_WEB)

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return self.path.rstrip("/").rpartition("/")[2]

    @property
    def parent(self) -> "Place":
        return Place(self.fs, self.path.rstrip("/").rpartition("/")[0] or "/")

    @property
    def compression(self) -> str | None:
        return COMPRESSIONS.get(os.path.splitext(self.name.lower())[1])

    @property
    def plain_name(self) -> str:
        """In lower case, and without the suffix of its compression."""
        return os.path.splitext(self.name.lower())[0] if self.compression else self.name.lower()

    def holds(self, other: "Place") -> bool:
        """Whether the other is this place or lies inside it, by whatever links."""
        outer, inner = (
            Path(p.path).resolve().as_posix() if p.is_local else str(p) for p in (self, other)
        )
        return f"{inner}/".startswith(f"{outer.rstrip('/')}/")

    def exists(self) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        self.fs.invalidate_cache()
        return bool(self.fs.isfile(self.path))

    def children(self) -> list[str]:
        """The names in this folder."""
        paths = self.fs.ls(self.path, detail=False) if self.exists() else []
        inside = (path.rstrip("/") for path in paths if path.rstrip("/") != self.path.rstrip("/"))
        return sorted(path.rpartition("/")[2] for path in inside)

    def files(self) -> dict[str, int]:
        """The size of each file below this folder, by its relative path."""
        self.fs.invalidate_cache()
        found = self.fs.find(self.path, detail=True)
        return {
            path[len(self.path.rstrip("/")) + 1 :]: info["size"] for path, info in found.items()
        }

    def size(self) -> int:
        """In bytes, as stored. Zero if a server does not tell."""
        return int(self.fs.size(self.path) or 0)

    def open(self) -> IO[bytes]:
        return self.fs.open(self.path, "rb")

    @contextmanager
    def streaming(self) -> Iterator[IO[bytes]]:
        """Yield the content, unpacked, to be read from start to end."""
        with self.fs.open(self.path, "rb", **({"block_size": 0} if self.is_web else {})) as file:
            if self.compression == "zstd":
                yield zstd.ZstdFile(file, options=_LONG_WINDOW)  # type: ignore[misc]
            else:
                yield fsspec.compression.compr[self.compression](file, mode="r")

    def read_bytes(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        """Yield a file to write. A reader sees the old content or the new, even after a crash."""
        draft = self.parent / f".{self.name}.{uuid.uuid4().hex}.tmp"
        if self.is_local:
            os.makedirs(self.parent.path, exist_ok=True)
        try:
            with self.fs.open(draft.path, "wb") as file:
                yield file
            draft.flush()
            (os.replace if self.is_local else self.fs.cp_file)(draft.path, self.path)
        finally:
            draft.remove()

    def write_atomically(self, data: bytes | memoryview) -> None:
        if not self.is_local:
            self.fs.pipe_file(self.path, bytes(data))  # an object appears only when it is whole
            return
        with self.replacing() as file:
            file.write(data)

    def flush(self) -> None:
        if self.is_local:
            with open(self.path, "rb+") as file:
                os.fsync(file.fileno())

    def remove(self) -> None:
        if self.exists():
            self.fs.rm(self.path, recursive=True)
