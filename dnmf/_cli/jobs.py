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
from dnmf._formats.readers import detect, notes
from dnmf._formats.stored import saves
from dnmf._formats.stored.output import Output
from dnmf._storage import listing

# The flags that are left out of a job's signature, because they change how it runs or answers and
# not what it writes. `storage_options` is also left out because it may hold a secret.
_INCIDENTAL = {
    *("output", "overwrite", "checkpoint", "json", "quiet", "progress"),
    *("scheduler", "workers", "memory_limit", "storage_options"),
}
# The arguments that may name an input file. The signature covers those files' sizes and times.
_FILES = {
    *("input", "model", "old", "new", "init", "fixed"),
    *("weights", "stop_words", "vocabulary", "data"),
}
# The version of the receipt's JSON format. A receipt of any other version is ignored.
_RECEIPT_VERSION = 1


@listing.in_one_look()
def signature(options: Namespace) -> str | None:
    """A hash of the flags, and of each input file's name, size and time of change.

    None where a change could go unseen: the storage tells no such time, or a file is not found.
    """
    flags = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    stamps = []
    for name in flags.keys() & _FILES:
        try:
            places = detect.shards(Place.of(flags[name], options.storage_options))
        except ValueError:  # a word such as "auto", or a mistake that its reader will name
            continue
        if any(place.is_web for place in places) or (others := _companions(places)) is None:
            return None
        stamps += _stamps(name, places + others)
        del flags[name]  # "a.csv" and "./a.csv" are the same input
        if name == "input" and _is_one_document_in_each_file(places[0], flags):
            flags["folders"] = [place.path for place in places]  # a glob of them reads lines
    if any(version is None for _, _, _, version, *_ in stamps):
        return None
    text = json.dumps([flags, sorted(stamps)], sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def _companions(places: list[Place]) -> list[Place] | None:
    try:
        found = list(map(detect.companions, places))
    except ValueError:  # a damaged file, which its reader will name
        return None
    return None if None in found else [place for each in found for place in each or ()]


def _is_one_document_in_each_file(place: Place, flags: dict[str, Any]) -> bool:
    with suppress(ValueError), notes.collected():
        return (
            not place.is_file() and (flags.get("format") or detect.format_of(place, None)) == "text"
        )
    return False


def _stamps(role: str, places: list[Place]) -> list[list[Any]]:
    found = {
        (place / name if name else place).path: each
        for place in places
        for name, each in listing.files(place.fs, place.path).items()
    }
    return [
        [role, path, each.size, each.version, *filter(None, [each.target])]
        for path, each in found.items()
    ]


def kind_made(job: str, output: Place) -> str | None:
    """Whether the output is a "model" or a "matrix", if this job wrote it."""
    if (save := saves.current(output)) is None:
        return None
    origin = save.attributes.get("origin")
    is_own = isinstance(origin, dict) and origin.get("job") == job
    return save.manifest.get("kind") if is_own else None


def _receipt(file: Place) -> Place:
    return file.parent / f".{file.name}.dnmf-job"


def _state(job: str, file: Place) -> dict[str, Any]:
    return {"version": _RECEIPT_VERSION, "job": job, "file": _stamps("output", [file])}


def leave_receipt(job: str, output: Output, answer: Answer) -> None:
    """Only for the very file that this job wrote. Another may have replaced it by now."""
    with suppress(OSError):  # the job's work is done, and without this a repeat is only refused
        if output.seen.written:
            receipt = _state(job, output) | {"answer": answer}
            if output.entry() == output.seen.written:
                _receipt(output).write_atomically(json.dumps(receipt).encode())


def read_receipt(job: str, output: Place) -> Answer | None:
    """The job's answer, if the file that it wrote is still as it left it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        receipt = json.loads(_receipt(output).read_bytes())
        facts, text = receipt.pop("answer")
        if receipt == _state(job, output):
            return facts, text
    return None
