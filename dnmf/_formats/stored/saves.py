"""Which save a stored group holds now, and where its members are to be read.

The group's own `zarr.json` decides. It names the stage that the members were written to, and they
are read there until they have been copied up.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

from dnmf._formats.places import Place
from dnmf._formats.stored import stage
from dnmf._storage import listing
from dnmf._storage.failures import ConflictError

# The file in which zarr format 3 keeps a group's attributes. Replacing it commits a save.
METADATA = "zarr.json"


class Save(NamedTuple):
    source: Place  # the group itself, or a stage inside it
    attributes: dict[str, Any]

    @property
    def manifest(self) -> dict[str, Any]:
        return self.attributes["dnmf"]

    @property
    def version(self) -> str:
        return version_of(self.manifest)


def version_of(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()[:16]


def found_at(place: Place) -> Save | None:
    """What the metadata of this very folder says, if dnmf wrote that."""
    try:
        attributes = json.loads((place / METADATA).read_bytes())["attributes"]
        return Save(place, attributes) if isinstance(attributes["dnmf"], dict) else None
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        return None


@listing.in_one_look(remembers=False)
def current(place: Place) -> Save | None:
    """A save that was the group's at some moment during this call."""
    folder = place / stage.FOLDER
    while True:
        # Earlier releases staged in the folder itself, and committed by its metadata.
        older, found = found_at(folder), found_at(place)
        name = str(found and found.manifest.get("stage"))
        if found and stage.NAME.fullmatch(name) and (folder / name / METADATA).exists():
            return found._replace(source=folder / name)
        if older is None or older == found_at(folder):
            return older or found


def slot(place: Place) -> stage.Slot:
    return stage.Slot(place, place / METADATA, place / stage.FOLDER, partial(_state, place))


def _state(place: Place) -> stage.State:
    if (save := current(place)) is None:
        return stage.State(stage.NOTHING)
    return stage.State(save.version, None if save.source.path == place.path else save.source.name)


@contextmanager
def unchanged(place: Place, version: str) -> Iterator[None]:
    """Around reads of that version, which may else mix it with a later one.

    A save replaces the metadata before any member, so one look at the end is enough.
    """

    def check() -> None:
        found = found_at(place)
        if not (found and found.version == version) and _state(place).version != version:
            raise ConflictError(
                f"{place} was replaced or removed while this job was reading it. Run it again."
            )

    try:
        yield
    except Exception:
        check()
        raise
    check()
