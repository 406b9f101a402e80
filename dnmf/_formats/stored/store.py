"""A zarr group that is replaced all at once, on a disk or in a bucket, and never read in part.

Buckets cannot rename. So the new group is first written to a stage inside the old one, and its
metadata last: that one atomic write commits it. It is then copied up, and the stage removed.
Readers prefer a committed stage, so at every moment one whole group is to be had.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from dnmf._formats.places import Place
from dnmf._lazy import on_use
from dnmf._threads import for_each_request
from dnmf._types import Array
from dnmf._version import __version__

zarr, no_gaps = on_use("zarr"), on_use("dnmf._formats.stored.no_gaps")

STAGE = ".dnmf-next"
VERSIONS = {"model": 2, "matrix": 1}

_METADATA = "zarr.json"
_KEY = re.compile(r"(.*/)?(zarr\.json|c(/\d+)*)")  # any other file is a stray one
_LABELS_PER_CHUNK = 100_000


def backend(place: Place, *, read_only: bool) -> Any:
    if place.is_local:
        return zarr.storage.LocalStore(place.path, read_only=read_only)
    return zarr.storage.FsspecStore.from_mapper(
        place.fs.get_mapper(place.path), read_only=read_only
    )


def manifest(place: Place) -> dict[str, Any] | None:
    """What dnmf noted in the group at this place, if it wrote one there."""
    try:
        found = json.loads((place / _METADATA).read_bytes())["attributes"]["dnmf"]
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None
    return found if isinstance(found, dict) else None


def _inventory(place: Place, members: Any) -> dict[str, list[int]]:
    """The number of files and of bytes in each member."""
    sizes = {
        member: [size for name, size in (place / member).files().items() if _KEY.fullmatch(name)]
        for member in members
        if member.isidentifier()
    }
    return {member: [len(each), sum(each)] for member, each in sizes.items()}


def open_group(place: Place, kind: str) -> tuple[Any, dict[str, Any]]:
    source = place / STAGE if manifest(place / STAGE) else place
    noted = manifest(source)
    if noted is None or noted.get("kind") != kind:
        other = "something else, or a damaged or partial save" if place.exists() else "nothing"
        found = f"a {noted.get('kind')}" if noted else other
        raise ValueError(f"There is no dnmf {kind} at {place}: it holds {found}.")
    if noted.get("version") not in range(1, VERSIONS[kind] + 1):
        raise ValueError(
            f"The {kind} at {place} has format version {noted.get('version')}, but dnmf "
            f"{__version__} reads up to {VERSIONS[kind]}. Upgrade dnmf."
        )
    # A web server lists no files, so there each chunk is checked only when it is read.
    for member, found_size in _inventory(
        source, () if place.is_web else noted["inventory"]
    ).items():
        if found_size != noted["inventory"][member]:
            raise ValueError(
                f"The {kind} at {place} is damaged: files of {member!r} are missing or cut short. "
                "Copy or write it again."
            )
    return zarr.open_group(no_gaps.NoGaps(backend(source, read_only=True)), mode="r"), noted


def __getattr__(name: str) -> Any:
    """The pickle of a loaded model with a lazy W may name the store's class by this module."""
    if name == "_NoGaps":
        return no_gaps.NoGaps
    raise AttributeError(name)


def check_target(place: Place, kind: str) -> bool:
    """Refuse a place that is not ours to write. Return whether a whole `kind` is there."""
    noted = manifest(place / STAGE) or manifest(place)
    if noted is None:
        strangers = place.is_file() or bool(set(place.children()) - {STAGE})
    else:
        strangers = noted.get("kind") != kind
    if strangers:
        raise ValueError(
            f"{place} exists and is not a dnmf {kind}, so it will not be overwritten. "
            "Choose another path, or remove it yourself."
        )
    if (noted or (place / STAGE).exists()) and not place.allows_removal():
        raise PermissionError(
            f"{place} holds an earlier save, and its storage refuses to delete. Save to a new "
            "path, or get the right to delete objects there."
        )
    return noted is not None


@contextmanager
def replacing(place: Place, kind: str) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield an empty group to fill, and a dict for the manifest; then put them in place."""
    check_target(place, kind)
    stage = place / STAGE
    settle(place)
    stage.remove()
    try:
        # It is not overwritten, since zarr would clear it by a glob.
        with place.reaching():
            group = zarr.create_group(backend(stage, read_only=False), zarr_format=3)
        noted: dict[str, Any] = {"kind": kind, "version": VERSIONS[kind], "written_by": __version__}
        yield group, noted
        for name in stage.files() if stage.is_local else ():
            (stage / name).flush()
        noted["inventory"] = _inventory(stage, stage.children())
        metadata = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {**group.attrs, "dnmf": noted},
        }
        (stage / _METADATA).write_atomically(json.dumps(metadata, indent=1).encode())
    except BaseException:
        with suppress(OSError):  # the first error is the one to tell
            if not manifest(stage):
                stage.remove()
        raise
    settle(place)


def settle(place: Place) -> None:
    """Copy up a committed stage, if there is one. It may be repeated wherever it died."""
    stage = place / STAGE
    if (noted := manifest(stage)) is None:
        return
    for member in {*noted.get("inventory", ()), *(manifest(place) or {}).get("inventory", ())}:
        if member.isidentifier():  # never a path that a tampered manifest names
            (place / member).remove()
    names = set(filter(_KEY.fullmatch, stage.files())) - {_METADATA}
    for_each_request(lambda name: _copy(stage / name, place / name), names)
    (place / _METADATA).write_atomically((stage / _METADATA).read_bytes())
    with suppress(PermissionError):  # a stage that stays is the same as the group
        (stage / _METADATA).remove()
        stage.remove()


def _copy(source: Place, target: Place) -> None:
    if not source.is_local:
        with target.reaching():
            source.fs.cp_file(source.path, target.path)
        return
    os.makedirs(target.parent.path, exist_ok=True)
    try:
        os.link(source.path, target.path)
    except OSError:  # a file system without hard links
        shutil.copyfile(source.path, target.path)
        target.flush()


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
    step = min(len(labels), _LABELS_PER_CHUNK)
    array = create(group, name, [len(labels)], [step], str, **attributes)
    for start in range(0, len(labels), step):
        array[start : start + step] = labels[start : start + step]
