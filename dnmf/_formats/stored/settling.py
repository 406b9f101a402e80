"""Copying a committed stage up into its group, where plain zarr looks for the members.

Any job may do this, several at once, and again wherever one died. One that is suspended and comes
back after a later save does no harm: each copy has its source in the stage, and the later save
removed that before it began to copy.
"""

import json
import os
import re
import uuid
from collections.abc import Iterable
from contextlib import suppress
from itertools import accumulate

from dnmf._formats.places import Place
from dnmf._formats.stored import saves, stage
from dnmf._formats.stored.saves import METADATA, Save
from dnmf._threads import for_each_request

# Matches the files that belong to a zarr array or group: its metadata and its chunks. Any other
# file is a stray one, and is neither counted nor copied.
_KEY = re.compile(r"(.*/)?(zarr\.json|c(/\d+)*)")
# The suffix of a file in which a job lists the objects that it is about to delete. See `_delete`.
_NOTICE = ".deleting"


def files_of(place: Place, members: Iterable[str]) -> dict[str, int]:
    """The size of each file of these members, by its key in the group."""
    return {
        f"{member}/{name}": size
        for member in members
        if member.isidentifier()  # never a path that a tampered manifest names
        for name, size in (place / member).files().items()
        if _KEY.fullmatch(name)
    }


def members_to_replace(place: Place) -> set[str]:
    """The members of earlier saves that may lie in the group. Any other is the user's own."""
    save = saves.current(place)
    if save is None or save.source.path == place.path:
        return set(save.manifest.get("inventory", ()) if save else ())
    return _members(save) | _members(saves.found_at(place) or save)


def _members(save: Save) -> set[str]:
    return {*save.manifest.get("inventory", ()), *save.manifest.get("replaces", ())}


def settle(place: Place) -> None:
    """Copy up the committed stage, if there is one, and remove what earlier saves left."""
    slot, done = saves.slot(place), None
    while (save := saves.current(place)) and save != done:
        try:
            drop_older_stage(place)
            slot.sweep()
            if save.source.path == place.path:
                break
            _copy_up(place, save)
        except OSError:
            if saves.current(place) == save:  # else another job took over, and removed the stage
                raise
        done = save
    slot.drop_folder()


def drop_older_stage(place: Place) -> None:
    """Remove what an earlier release staged, unless it is the group's current save."""
    folder = place / stage.FOLDER
    names = [name for name in folder.children() if name.isidentifier() or name == ".writer"]
    if names and not ((save := saves.current(place)) and save.source.path == folder.path):
        for name in METADATA, *names:
            stage.remove(folder / name)


def _copy_up(place: Place, save: Save) -> None:
    source, members = save.source, _members(save) | _members(saves.found_at(place) or save)
    endangered, files = _announced(place), files_of(source, save.manifest.get("inventory", ()))
    surplus = files_of(place, members).keys() - files.keys()
    if saves.current(place) != save:  # then the listings may be of a stage that is being removed
        return
    (_move_aside if place.is_local else _delete)(place, save, surplus, files)
    for_each_request(lambda key: stage.copy(source / key, place / key), files)
    if source.name == stage.FOLDER:  # an earlier release left the group's own metadata for last
        with stage.Stage(saves.slot(place), save.version).opened() as own:
            own.commit(source / METADATA)
    if endangered.isdisjoint(files):
        with suppress(PermissionError):  # a stage that stays is the same as the group
            (source / METADATA).remove()
        if source.name == stage.FOLDER:
            drop_older_stage(place)
        else:
            stage.remove(source)


def _move_aside(place: Place, save: Save, surplus: set[str], kept: Iterable[str]) -> None:
    """A move into the stage fails once that is gone, where a late removal would not."""

    def paths_to(key: str) -> Iterable[str]:
        return accumulate(key.split("/"), "{}/{}".format)

    needed = {path for key in kept for path in paths_to(key)}
    for path in {next(p for p in paths_to(key) if p not in needed) for key in surplus}:
        with suppress(FileNotFoundError):
            os.rename((place / path).path, (save.source / f"_{uuid.uuid4().hex}").path)


def _delete(place: Place, save: Save, surplus: set[str], kept: Iterable[str]) -> None:
    """Nothing can stop a suspended job from deleting an object later, so it announces that first.

    A later save that has one of these keys then keeps its stage, where dnmf goes on reading it.
    """
    if not surplus:
        return
    notice = place / stage.FOLDER / f"{uuid.uuid4().hex}{_NOTICE}"
    notice.write_atomically(json.dumps(sorted(surplus)).encode())
    try:
        if saves.current(place) == save:
            for_each_request(Place.remove_file, [place / key for key in surplus])
    finally:
        notice.discard()


def _announced(place: Place) -> set[str]:
    folder, keys = place / stage.FOLDER, set[str]()
    for name in folder.children():
        if name.endswith(_NOTICE):
            with suppress(FileNotFoundError):
                keys.update(json.loads((folder / name).read_bytes()))
    return keys
