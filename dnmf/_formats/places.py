"""A path or URL, with the file system that it lies on."""

import os
import reprlib
import sys
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, TypeAlias
from urllib.parse import parse_qsl

from dnmf._lazy import on_use
from dnmf._storage import listing
from dnmf._storage.failures import needing_room
from dnmf._storage.witness import Witness
from dnmf._threads import for_each_request

if sys.version_info >= (3, 14):
    from compression import zstd as zstd
else:
    from backports import zstd as zstd

fsspec = on_use("fsspec")

PathLike: TypeAlias = str | os.PathLike[str]

# The suffixes of files that are unpacked as they are read, with fsspec's name for each compression.
COMPRESSIONS = {".gz": "gzip", ".bz2": "bz2", ".xz": "xz", ".zst": "zstd", ".zstd": "zstd"}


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
        if (
            url.startswith(listing.WEB) and "?" in url
        ):  # a query may be secret, so keep it out of `path`
            url, _, query = url.partition("?")
            options["params"] = parse_qsl(query, keep_blank_values=True)
        return cls(*fsspec.core.url_to_fs(url, **options))

    def __truediv__(self, name: str) -> "Place":
        return Place(self.fs, f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        return listing.name_of(self.fs, self.path)

    @property
    def is_web(self) -> bool:
        """A web server may list no folder, and serve no part of a file."""
        return self.path.startswith(listing.WEB)

    @property
    def is_local(self) -> bool:
        return listing.is_local(self.fs)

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

    def reaching(self) -> AbstractContextManager[None]:
        """Around any use of it, so that an outage is told from a mistake."""
        return listing.reaching(self.fs, self.path)

    def needing_room(self) -> AbstractContextManager[None]:
        """Around any write to it, so that a full disk is named."""
        remedy = "Free some space there, or choose a path on another disk."
        return needing_room(self.path, remedy) if self.is_local else nullcontext()

    def entry(self) -> listing.Entry | None:
        return listing.entry(self.fs, self.path)

    def exists(self) -> bool:
        return self.entry() is not None

    def is_file(self) -> bool:
        found = self.entry()
        return found is not None and not found.is_folder

    def children(self) -> list[str]:
        """The names in this folder."""
        try:
            return sorted(listing.entries(self.fs, self.path))
        except PermissionError:
            if self.is_web:  # many list no folder
                return []
            raise

    def files(self) -> dict[str, int]:
        """The size of each file below this folder, by its relative path."""
        return {name: each.size for name, each in listing.files(self.fs, self.path).items()}

    def size(self) -> int:
        """In bytes, as stored. Zero if a server does not tell."""
        with self.reaching():
            return int(self.fs.size(self.path) or 0)

    @contextmanager
    def open(self, **options: Any) -> Iterator[IO[bytes]]:
        with self.reaching(), self.fs.open(self.path, "rb", **options) as file:
            yield file

    @contextmanager
    def streaming(self) -> Iterator[IO[bytes]]:
        """Yield the content, unpacked, to be read from start to end."""
        with self.open(**({"block_size": 0} if self.is_web else {})) as file:
            if self.compression == "zstd":
                # Accept the large windows that `zstd --long=31` writes.
                options: dict[int, int] = {zstd.DecompressionParameter.window_log_max: 31}
                yield zstd.ZstdFile(file, options=options)  # type: ignore[misc]
            else:
                yield fsspec.compression.compr[self.compression](file, mode="r")

    def read_bytes(self) -> bytes:
        with self.reaching():
            return bytes(self.fs.cat_file(self.path))

    @contextmanager
    def replacing(self) -> Iterator[IO[bytes]]:
        """Yield a file to write. A reader sees the old content or the new, even after a crash."""
        draft = self.parent / f".{self.name}.{uuid.uuid4().hex}.tmp"
        try:
            with self.reaching(), self.needing_room():
                if self.is_local:
                    os.makedirs(self.parent.path, exist_ok=True)
                with self.fs.open(draft.path, "wb") as file:
                    yield file
                draft.flush()
                (os.replace if self.is_local else self.fs.cp_file)(draft.path, self.path)
        finally:
            draft.discard()

    def write_atomically(self, data: bytes | memoryview) -> None:
        if not self.is_local:
            with self.reaching():  # an object appears only when it is whole
                self.fs.pipe_file(self.path, bytes(data))
            return
        with self.replacing() as file:
            file.write(data)

    def flush(self) -> None:
        if self.is_local:
            with open(self.path, "rb+") as file:
                os.fsync(file.fileno())

    def remove(self) -> None:
        if not self.fs.async_impl:
            with suppress(FileNotFoundError):  # another job may remove it at the same time
                if self.is_file():
                    self.remove_file()
                elif self.exists():
                    self.fs.rm(self.path, recursive=True)
            return
        # One by one: a bucket's `rm` takes brackets in a name for a glob, and hides a refusal.
        for_each_request(
            Place.remove_file, [Place(self.fs, key) for key in listing.keys(self.fs, self.path)]
        )

    def remove_file(self) -> None:
        with suppress(FileNotFoundError), self.reaching():
            self.fs.rm_file(self.path)

    def discard(self) -> None:
        """Remove what is only left over, if the storage lets us."""
        with suppress(OSError):
            self.remove()

    def allows_removal(self) -> bool:
        """Whether a bucket would delete inside this folder. Asking for no object tells."""
        try:
            if self.fs.async_impl:
                (self / uuid.uuid4().hex).remove_file()
        except PermissionError:
            return False
        return True


def witness_of(places: list[Place]) -> Witness:
    return Witness.of_files(places[0].fs, [place.path for place in places])
