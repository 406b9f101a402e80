"""An HDF5 file, and the other files that its links and virtual datasets lead to."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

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


def check_sources(arrays: Iterable[Any], is_local: bool = True) -> None:
    """HDF5 reads a virtual dataset's source that it cannot find as zeros."""
    for array in arrays:
        for name, found in _sources(array).items() if getattr(array, "is_virtual", False) else ():
            if not (found and is_local):
                raise ValueError(
                    f"Its virtual dataset {array.name!r} takes values from {name!r}, which is not "
                    "there. Put that file beside it, on a local disk."
                )


def other_files(node: Any) -> list[Place] | None:
    """Every file that holds a part of a group or dataset. None if a link leads nowhere."""
    paths, visited, waiting = set[str](), set[Any](), [node]
    while waiting:
        if (node := waiting.pop()) is None:
            return None
        if node.id not in visited:
            visited.add(node.id)
            paths.add(node.file.filename)
            waiting += map(node.get, node) if hasattr(node, "keys") else ()
            for found in _sources(node).values() if hasattr(node, "is_virtual") else ():
                if not found:
                    return None
                paths.update(found)
    return [Place.of(path) for path in sorted(paths)]


def _sources(dataset: Any) -> dict[str, list[str]]:
    """For each name of a file that a dataset's values lie in, the paths that it stands for."""
    names = [each.file_name for each in dataset.virtual_sources()] if dataset.is_virtual else []
    names += [name for name, _, _ in dataset.external or ()]
    own = os.path.dirname(os.path.abspath(dataset.file.filename))
    prefixes = (os.environ.get(f"HDF5_{kind}_PREFIX", "") for kind in ("VDS", "EXTFILE"))
    given = [each.replace("${ORIGIN}", own) for text in prefixes for each in text.split(os.pathsep)]
    folders = [*filter(None, given), own, ""]

    def found(name: str) -> list[str]:
        """Where HDF5 looks, in its order. "%b" stands for the number of a block."""
        paths = (os.path.join(f, n) for n in (name, os.path.basename(name)) for f in folders)
        return next(filter(None, (glob.glob(glob.escape(p).replace("%b", "*")) for p in paths)), [])

    return {name: found(name) for name in names if name != "."}
