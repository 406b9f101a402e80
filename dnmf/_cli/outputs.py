"""The checks on an output path, made before any work."""

import os
from argparse import Namespace

from dnmf._formats.places import Place
from dnmf._formats.readers.read import shards
from dnmf._formats.stored import stage, store
from dnmf._formats.stored.output import Output
from dnmf._storage import listing


def place_of(options: Namespace, name: str) -> Place:
    return Place.of(getattr(options, name), options.storage_options)


def checked(options: Namespace, kind: str | None = None, name: str | None = None) -> Output:
    """The output path, once it is known to be safe to write.

    `kind` is "model" or "matrix" for a zarr group, and None for a file. With `name`, the output is
    a folder, and that file in it is checked.
    """
    place = place_of(options, "output") / name if name else place_of(options, "output")
    with listing.in_one_look():
        sources = shards(place_of(options, "input")) if "input" in options else []
    if "model" in options and not (
        kind == "model" and str(place) == str(place_of(options, "model"))
    ):
        sources.append(place_of(options, "model"))  # which only an update may replace
    others = ("annotate", "data", "weights", "vocabulary", "old", "new")
    sources += [place_of(options, name) for name in others if getattr(options, name, None)]
    for source in sources:
        if source.holds(place) or place.holds(source):
            raise ValueError(f"The output {place} overlaps the input {source}. Choose another.")
    if "checkpoint" in options and any(
        p.holds(place_of(options, "checkpoint")) for p in (place, *sources)
    ):
        raise ValueError("The checkpoint must lie outside the output and the input. Move it.")
    if kind is None and place.exists() and not place.is_file():
        raise ValueError(f"{place} is a folder. Name a file.")
    output = store.check_target(place, kind) if kind else Output.for_file(place, options.job)
    if output.seen.version != stage.NOTHING and not (options.overwrite or output.is_unfinished()):
        raise ValueError(f"{place} exists already. Pass --overwrite to replace it.")
    _check_writable(place)
    options.checked = output  # for the job's receipt
    return output


def _check_writable(place: Place) -> None:
    folder = place.parent if place.is_file() else place
    if place.is_local:
        while not folder.exists():
            folder = folder.parent
        if folder.is_file() or not os.access(folder.path, os.W_OK):
            raise ValueError(f"Cannot write {place}: {folder} is not a writable folder.")
