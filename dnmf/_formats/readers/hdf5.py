"""An HDF5 file, and the other files that its links and virtual datasets lead to."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import product
from typing import Any, NoReturn

from dnmf._extras import require
from dnmf._formats.places import Place, witness_of
from dnmf._storage.failures import is_outage
from dnmf._storage.witness import Witness


@dataclass(frozen=True)
class Hdf5:
    place: Place

    @contextmanager
    def open(self) -> Iterator[Any]:
        h5py = require("h5py", "hdf5", "Reading HDF5")
        with nullcontext(self.place.path) if self.place.is_local else self.place.open() as source:
            try:
                file = h5py.File(source, "r")
            except OSError as error:
                if error.errno or is_outage(error):
                    raise
                raise ValueError(f"It is not HDF5, or is cut short: {error}") from None
            with file:
                yield file

    def witness(self, *arrays: Any) -> Witness:
        check_sources(arrays, self.place.is_local)
        others = (other_files(array) or () for array in arrays if self.place.is_local)
        return witness_of([self.place, *(place for each in others for place in each)])


class _AbsentError(ValueError):
    pass


def check_sources(arrays: Iterable[Any], is_local: bool = True) -> None:
    """HDF5 reads a virtual dataset's source that it cannot find as zeros."""
    for array in arrays:
        if getattr(array, "is_virtual", False):
            if not is_local and {each.file_name for each in array.virtual_sources()} != {"."}:
                raise ValueError(
                    f"Its virtual dataset {array.name!r} takes values from other files, which "
                    "HDF5 finds only on a disk. Download them all."
                )
            _walk(array, set(), set())


def other_files(node: Any) -> list[Place] | None:
    """Every file that holds a part of a group or dataset. None if a link leads nowhere."""
    paths = set[str]()
    try:
        _walk(node, paths, set())
    except _AbsentError:
        return None
    return [Place.of(path) for path in sorted(paths)]


def _walk(node: Any, paths: set[str], visited: set[Any]) -> None:
    if node is None:
        raise _AbsentError
    if (place := (node.file.filename, hash(node.id))) in visited:
        return
    visited.add(place)
    paths.add(node.file.filename)
    if hasattr(node, "keys"):
        for name in node:
            _walk(node.get(name), paths, visited)
    for name, _, _ in getattr(node, "external", None) or ():
        paths.update(_found(name, node))
    sources = node.virtual_sources() if getattr(node, "is_virtual", False) else ()
    for name, inside in {(each.file_name, each.dset_name) for each in sources}:
        for path in [None] if name == "." else _found(name, node):
            paths.add(path or node.file.filename)
            with Hdf5(Place.of(path)).open() if path else nullcontext(node.file) as file:
                if "%b" not in inside:
                    _walk(file[inside] if inside in file else _absent(inside, node), paths, visited)


def _found(name: str, dataset: Any) -> list[str]:
    """The paths that a file's name stands for, where HDF5 looks first. "%b" is a block's number."""
    own = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("VDS", "EXTFILE"))
    given = [each.replace("${ORIGIN}", own) for text in prefixes for each in text.split(os.pathsep)]
    for form, folder in product((name, os.path.basename(name)), (*filter(None, given), own, "")):
        if paths := glob.glob(glob.escape(os.path.join(folder, form)).replace("%b", "*")):
            return paths
    return _absent(name, dataset)


def _absent(name: str, dataset: Any) -> NoReturn:
    raise _AbsentError(
        f"Its dataset {dataset.name!r} takes values from {name!r}, which is not there. "
        "Put that back."
    )
