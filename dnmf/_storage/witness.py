"""Making sure that another process sees the same data at a path as the one that named it.

It may have another disk there, with nothing on it, a part, or last week's copy. zarr and HDF5 read
what is absent as zeros, so no read would fail.
"""

import hashlib
import os
import pickle
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from dnmf._errors import ClusterError
from dnmf._storage import failures, listing
from dnmf._worker import worker_address

_confirmed = set[str | None]()  # the tokens of the looks that this process agrees with


class UnseenError(ClusterError):
    """A worker does not see what the driver sees."""


class Fault(NamedTuple):
    words: str
    may_pass: bool  # whether the worker is only cut off from the storage


class Witness:
    """What a process sees of some data. Wherever it is sent, it can confirm the same there."""

    # A pickled `Path`, for data on a local disk. What opens the data may hold one, as zarr's store
    # does, and Windows and Linux cannot unpickle each other's.
    _sample: bytes | None = None

    def __init__(self, name: str, look: Callable[[], str | None], mark: str | None = None) -> None:
        """`look` describes the data, or gives None if it is absent.

        `mark` is a local file that must still be there after each read.
        """
        self.name, self.mark, self._look = name, mark, look
        self._token: str | None = None  # of the look that `_seen` came from
        self._seen: str | None = None
        self._is_away = False

    @classmethod
    def of_files(cls, fs: Any, paths: Iterable[str], mark: str | None = None) -> "Witness":
        """Files or folders. One answers for all of an input's in a bucket, or on a web server."""
        paths = list(dict.fromkeys(paths))[: 1 if listing.is_object_store(fs) else None]
        name = listing.name_of(fs, paths[0]) + f" and {len(paths) - 1:,} more" * (len(paths) > 1)
        witness = cls(name, partial(_described, fs, paths), mark)
        if listing.is_object_store(fs):
            return listing.current_look().witnesses.setdefault(fs, witness)
        if listing.is_local(fs):
            witness._sample = pickle.dumps(Path())
        return witness

    def renew(self) -> None:
        """Look again. Else the first time that it is sent decides, so threads never pay for it."""
        self.confirm()
        self._seen, self._token, self._is_away = self._look(), uuid.uuid4().hex, False

    def __getstate__(self) -> dict[str, Any]:
        if self._token is None:
            self.renew()
        return vars(self) | {"_is_away": True}

    def confirm(self) -> None:
        """Once in each worker. Elsewhere it came from a pickled file, and the data may be newer."""
        if not self._is_away or self._token in _confirmed or not (address := worker_address()):
            return
        if fault := self.fault():
            raise UnseenError(
                f"Worker {address} {fault}. Give every worker the same files at that path, "
                "or run the call again: a fit sends the data to workers that do not see it."
            )
        _confirmed.add(self._token)

    def fault(self) -> str | None:
        """What is wrong here, as the end of a sentence. An outage is raised."""
        try:
            if self._sample:
                pickle.loads(self._sample)
        except NotImplementedError:
            return f"has another operating system than the driver, and cannot open {self.name}"
        try:
            found = self._seen and self._look()
        except Exception as error:
            if not failures.is_lasting(error):
                raise
            return f"cannot read {self.name} ({failures.described(error)})"
        if found is None and self._seen:
            return f"has nothing at {self.name}"
        if found != self._seen:
            return f"has other files at {self.name} than the driver, by name, size, time or content"
        return None


class Witnessed(partial[Any]):
    """A function that opens a path."""

    witnesses: tuple[Witness, ...]
    nbytes: int | None  # of its result, if that is known

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        for witness in self.witnesses:
            witness.confirm()
        value = super().__call__(*arguments, **options)
        for witness in self.witnesses:
            if witness.mark and not os.path.exists(witness.mark):
                raise FileNotFoundError(f"{witness.name} is gone, or its disk is.")
        return value


def witnessed(function: Any, *witnesses: Witness | None, nbytes: int | None = None) -> Any:
    if not any(witnesses):
        return function
    call = Witnessed(function)
    call.witnesses, call.nbytes = tuple(filter(None, witnesses)), nbytes
    return call


def _described(fs: Any, paths: list[str]) -> str | None:
    if listing.is_object_store(fs):  # a listing would be dear, and would show nothing more
        found = listing.entry(fs, paths[0])
        return found and repr(found)
    files = [
        (f"{path}/{name}" if name else path, each.size, each.version)
        for path in paths
        for name, each in sorted(listing.files(fs, path).items())
        if not each.is_broken_link
    ]
    digest = hashlib.sha256(ascii(files).encode())
    # A tool may have given all files one time of change, so both ends of a few are hashed too.
    sampled_files, sampled_bytes = 8, 4096
    for path, size, _ in files[:: len(files) // sampled_files + 1]:
        with listing.reaching(fs, path), fs.open(path, "rb") as file:
            digest.update(file.read(sampled_bytes))
            file.seek(max(size - sampled_bytes, 0))
            digest.update(file.read(sampled_bytes))
    return digest.hexdigest() if files else None
