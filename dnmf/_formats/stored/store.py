"""A zarr group that is replaced all at once, on a disk or in a bucket, and never read in part.

Buckets cannot rename. So the new group is first written to a stage inside the old one, and is
committed by replacing the group's metadata. Its members are then copied up, and the stage removed.
Readers prefer a committed stage, so at every moment one whole group is to be had.
"""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dnmf._formats.places import Place
from dnmf._formats.stored import saves, settling
from dnmf._formats.stored.output import Output
from dnmf._formats.stored.saves import METADATA, Save
from dnmf._formats.stored.stage import FOLDER, Stage
from dnmf._lazy import on_use
from dnmf._storage import listing
from dnmf._storage.failures import ConflictError
from dnmf._types import Array
from dnmf._version import __version__

zarr, no_gaps = on_use("zarr"), on_use("dnmf._formats.stored.no_gaps")
portable = on_use("dnmf._formats.stored.portable")

Value = TypeVar("Value")

# The format version that is written for each kind of group. Earlier versions can still be read.
VERSIONS = {"model": 3, "matrix": 2}


def backend(place: Place, *, read_only: bool) -> Any:
    if place.is_local:
        return portable.PortableStore(place.path, read_only=read_only)
    return zarr.storage.FsspecStore.from_mapper(
        place.fs.get_mapper(place.path), read_only=read_only
    )


def manifest(place: Place) -> dict[str, Any] | None:
    """What dnmf noted in the group at this place, if it wrote one there."""
    save = saves.current(place)
    return save.manifest if save else None


def _inventory(place: Place, members: Iterable[str]) -> dict[str, list[int]]:
    """The number of files and of bytes in each member."""
    sizes = {name: settling.files_of(place, [name]) for name in members if name.isidentifier()}
    return {member: [len(each), sum(each.values())] for member, each in sizes.items()}


@listing.in_one_look(remembers=False)
def read(place: Place, kind: str, take: Callable[[Any, dict[str, Any]], Value]) -> Value:
    """Return `take(group, manifest)` for one whole save, whatever other jobs write meanwhile.

    Whatever `take` leaves to be read later must be read inside `saves.unchanged`.
    """
    rereads = 3  # A group that is replaced during the read is read again, up to this many times.
    for attempt in count():
        save = _of_kind(place, kind)
        try:
            with saves.unchanged(place, save.version):
                return take(_opened(place, save), save.manifest)
        except (ConflictError, ValueError, FileNotFoundError):
            # It may have been replaced, or only have been copied up from its stage.
            if attempt == rereads or saves.current(place) == save:
                raise
    raise AssertionError


def _of_kind(place: Place, kind: str) -> Save:
    save = saves.current(place)
    if save is None or save.manifest.get("kind") != kind:
        other = "something else, or a damaged or partial save" if place.exists() else "nothing"
        found = f"a {save.manifest.get('kind')}" if save else other
        raise ValueError(f"There is no dnmf {kind} at {place}: it holds {found}.")
    if (version := save.manifest.get("version")) not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"The {kind} at {place} has format version {version}, but dnmf "
            f"{__version__} reads up to {VERSIONS[kind]}. Upgrade dnmf."
        )
    return save


def _opened(place: Place, save: Save) -> Any:
    # A web server lists no files, so there each chunk is checked only when it is read.
    noted = {} if place.is_web else save.manifest["inventory"]
    for member, found_size in _inventory(save.source, noted).items():
        if found_size != noted[member]:
            raise ValueError(
                f"The {save.manifest['kind']} at {place} is damaged: files of {member!r} are "
                "missing or cut short. Copy or write it again."
            )
    source = backend(save.source, read_only=True)
    if save.source.path != place.path:
        source = no_gaps.Staged(source, backend(place, read_only=True))
    return zarr.open_group(no_gaps.NoGaps(source), mode="r")


def __getattr__(name: str) -> Any:
    """The pickle of a loaded model with a lazy W may name the store's class by this module."""
    if name == "_NoGaps":
        return no_gaps.NoGaps
    raise AttributeError(name)


def check_target(place: Place, kind: str) -> Output:
    """Refuse a place that is not ours to write, and note which save it holds."""
    output = Output.for_group(place)
    # Listed first, since another job's members appear only after its metadata.
    is_taken = place.is_file() or bool(set(place.children()) - {FOLDER})
    noted = manifest(place)
    if noted.get("kind") != kind if noted else is_taken:
        raise ValueError(
            f"{place} exists and is not a dnmf {kind}, so it will not be overwritten. "
            "Choose another path, or remove it yourself."
        )
    if noted and output.seen.version == saves.version_of(noted) and not place.allows_removal():
        raise PermissionError(
            f"{place} holds an earlier save, and its storage refuses to delete. Save to a new "
            "path, or get the right to delete objects there."
        )
    return output


class Staging(NamedTuple):
    stage: Stage
    group: Any
    manifest: dict[str, Any]


def new_group(place: Place) -> Any:
    with place.reaching():  # it is not overwritten, since zarr would clear it by a glob
        return zarr.create_group(backend(place, read_only=False), zarr_format=3)


@contextmanager
def replacing(place: Place, kind: str) -> Iterator[Staging]:
    """Yield an empty group to fill, and a dict for the manifest; then put them in place."""
    output = check_target(place, kind)
    settling.drop_older_stage(place)
    with Stage(saves.slot(place), output.seen.version).opened() as stage:
        own, group = stage.place, new_group(stage.place)
        noted: dict[str, Any] = {"kind": kind, "version": VERSIONS[kind], "written_by": __version__}
        yield Staging(stage, group, noted)
        members = own.children()
        for key in settling.files_of(own, members) if own.is_local else ():
            (own / key).flush()
        noted["inventory"], noted["stage"] = _inventory(own, members), stage.name
        noted["replaces"] = sorted(settling.members_to_replace(place).difference(members))
        metadata = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {**group.attrs, "dnmf": noted},
        }
        (own / METADATA).write_atomically(json.dumps(metadata, indent=1).encode())
        stage.commit(own / METADATA)
    output.seen.version = saves.version_of(noted)
    with place.needing_room():
        settling.settle(place)


def create(group: Any, name: str, shape: Any, chunks: Any, dtype: Any, **attributes: Any) -> Any:
    return group.create_array(
        name,
        shape=tuple(map(int, shape)),
        chunks=tuple(map(int, chunks)),
        dtype=dtype,
        compressors=(zarr.codecs.ZstdCodec(level=1), zarr.codecs.Crc32cCodec()),
        config={"write_empty_chunks": True},
        attributes=attributes,
    )


def write_rows(array: Any, blocks: Iterable[Array]) -> None:
    """Fill an array from the top, in whole chunks: zarr would rewrite one for each part of it."""
    waiting, row = list[Array](), 0
    for block in blocks:
        waiting.append(block)
        count = sum(map(len, waiting))
        ready = count if row + count == array.shape[0] else count - count % array.chunks[0]
        if ready:
            rows = np.concatenate(waiting)
            array[row : row + ready] = rows[:ready]
            waiting, row = [rows[ready:]], row + ready


def write_labels(group: Any, name: str, labels: Sequence[str], **attributes: Any) -> None:
    step = min(len(labels), 100_000)  # A chunk of that many labels takes a few megabytes.
    array = create(group, name, [len(labels)], [step], str, **attributes)
    for start in range(0, len(labels), step):
        array[start : start + step] = labels[start : start + step]
