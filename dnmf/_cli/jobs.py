"""Telling that a command line has been run to its end before, on the same input.

A model or a matrix notes the job that made it. A file such as a CSV cannot, so it gets a receipt.
"""

import hashlib
import json
from argparse import Namespace
from contextlib import suppress
from typing import Any

from dnmf._cli.answers import Answer
from dnmf._formats.places import Place
from dnmf._formats.readers.coordinates import vocabulary_beside
from dnmf._formats.readers.read import shards
from dnmf._formats.stored import store

# These say how a job runs or answers, and not what it makes. `storage_options` may hold a secret.
_INCIDENTAL = {
    *("output", "overwrite", "checkpoint", "json", "quiet", "progress"),
    *("scheduler", "workers", "memory_limit", "storage_options"),
}
_FILES = ("input", "model", "init", "fixed", "weights", "stop_words", "vocabulary", "data")
_RECEIPT_VERSION = 1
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
        stamps += _stamps(name, [*places, *filter(None, map(vocabulary_beside, places))])
        del flags[name]  # "a.csv" and "./a.csv" are the same input
    if any(stamp[-1] is None for stamp in stamps):
        return None
    text = json.dumps([flags, sorted(stamps)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _stamps(role: str, places: list[Place]) -> list[list[Any]]:
    found: dict[str, Any] = {}
    for place in places:
        place.fs.invalidate_cache()
        found |= place.fs.find(place.path, detail=True)
    return [[role, path, info["size"], _version(info)] for path, info in found.items()]


def _version(info: dict[str, Any]) -> str | None:
    return next((str(info[mark]) for mark in _VERSION_MARKS if info.get(mark)), None)


def kind_made(job: str, output: Place) -> str | None:
    """Whether the output is a "model" or a "matrix", if this job wrote it."""
    whole = output / store.STAGE if store.manifest(output / store.STAGE) else output
    if (noted := store.manifest(whole)) is None:
        return None
    origin = json.loads((whole / "zarr.json").read_bytes())["attributes"].get("origin")
    return noted.get("kind") if isinstance(origin, dict) and origin.get("job") == job else None


def _receipt(file: Place) -> Place:
    return file.parent / f".{file.name}.dnmf-job"


def _state(job: str, file: Place) -> dict[str, Any]:
    return {"version": _RECEIPT_VERSION, "job": job, "file": _stamps("output", [file])}


def leave_receipt(job: str, output: Place, answer: Answer) -> None:
    with suppress(OSError):  # the job's work is done, and without this a repeat is only refused
        if output.is_file():
            receipt = _state(job, output) | {"answer": answer}
            _receipt(output).write_atomically(json.dumps(receipt).encode())


def read_receipt(job: str, output: Place) -> Answer | None:
    """The job's answer, if the file that it wrote is still as it left it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        receipt = json.loads(_receipt(output).read_bytes())
        facts, text = receipt.pop("answer")
        if receipt == _state(job, output):
            return facts, text
    return None
