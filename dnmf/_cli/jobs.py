"""Telling that a command line has been run to its end before, on the same input."""

import hashlib
import json
from argparse import Namespace
from typing import Any

from dnmf._formats.places import Place
from dnmf._formats.readers.read import shards
from dnmf._formats.stored import store

# These say how a job runs or answers, and not what it makes. `storage_options` may hold a secret.
_INCIDENTAL = {
    *("output", "overwrite", "checkpoint", "json", "quiet", "progress"),
    *("scheduler", "workers", "memory_limit", "storage_options"),
}
_FILES = ("input", "model", "init", "fixed", "weights", "stop_words", "vocabulary")
_VERSION_MARKS = ("mtime", "ETag", "etag", "LastModified", "last_modified", "updated", "created")


def signature(options: Namespace) -> str | None:
    """A hash of the flags, and of each input file's name, size and time of change.

    None where storage tells no such time, since a change would then go unseen.
    """
    flags = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    stamps = []
    for name in flags.keys() & _FILES:
        try:
            places = shards(Place.of(flags[name], options.storage_options))
        except ValueError:  # a word such as "auto", or a mistake that its reader will name
            continue
        if any(place.is_web for place in places):
            return None
        found = {path: info for place in places for path, info in _listing(place).items()}
        stamps += [(name, path, info["size"], _version(info)) for path, info in found.items()]
        del flags[name]  # "a.csv" and "./a.csv" are the same input
    if any(stamp[-1] is None for stamp in stamps):
        return None
    text = json.dumps([flags, sorted(stamps)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _listing(place: Place) -> dict[str, dict[str, Any]]:
    place.fs.invalidate_cache()
    return place.fs.find(place.path, detail=True)


def _version(info: dict[str, Any]) -> str | None:
    return next((str(info[mark]) for mark in _VERSION_MARKS if info.get(mark)), None)


def has_made(job: str | None, output: Place) -> bool:
    """Whether this job wrote the model or matrix that is there."""
    whole = output / store.STAGE if store.manifest(output / store.STAGE) else output
    if job is None or store.manifest(whole) is None:
        return False
    origin = json.loads((whole / "zarr.json").read_bytes())["attributes"].get("origin")
    return isinstance(origin, dict) and origin.get("job") == job


def sign(job: str | None, matrix: Place) -> None:
    """Note the job in a stored matrix. A model gets that note as a part of its save."""
    metadata = json.loads((matrix / "zarr.json").read_bytes())
    metadata["attributes"]["origin"] = {"job": job}
    (matrix / "zarr.json").write_atomically(json.dumps(metadata, indent=1).encode())
