"""Finding the zarr stores and files that the user's own tasks carry in their arguments.

Each task that will open one is given a *witness*: a record of what the driver sees at that path,
which a worker checks before it first reads there. See `_storage/witness.py`.
"""

import io
import os
from collections import defaultdict
from contextlib import suppress
from pathlib import PurePath
from types import CodeType, FunctionType
from typing import Any

import cloudpickle
from dask.task_spec import DataNode, Task

from dnmf import _blocks, _zarr
from dnmf._dask import Graph, Key, function_of
from dnmf._lazy import is_a, on_use
from dnmf._storage.witness import Witness, witnessed

fsspec = on_use("fsspec")

# If a task holds only functions of these packages, a file that it names is one that it reads. In
# the user's own code a path may be anything, such as a log that the task appends to.
_READERS = {"anndata", "copyreg", "dask", "fsspec", "numpy", "pandas", "pyarrow", "toolz", "xarray"}


class _Search(cloudpickle.Pickler):
    """A search of a graph node for zarr arrays, zarr groups and absolute paths of files.

    It pickles the node and discards the bytes, because pickling visits everything that would travel
    to a worker, however deeply that is wrapped.
    """

    def __init__(self, node: Any) -> None:
        super().__init__(io.BytesIO())
        self._stored, self._files, self._has_user_code = list[Any](), list[str](), False
        with suppress(Exception):  # if the node cannot be pickled, Dask will report that later
            self.dump(node)

    def persistent_id(self, value: Any) -> int | None:
        """Note a value that the pickler meets. Return None to search inside it, or 0 to skip it."""
        if is_a(value, "zarr.Array", "zarr.Group"):
            self._stored.append(value)
        elif isinstance(value, str | PurePath):
            if os.path.isabs(value) and not str(value).endswith(".py") and os.path.isfile(value):
                self._files.append(str(value))
        elif isinstance(value, FunctionType):
            self._has_user_code |= (value.__module__ or "").split(".")[0] not in _READERS
            return None
        elif not (isinstance(value, CodeType | bytes) or _blocks.is_data(value)):
            return None
        return 0

    @property
    def found(self) -> list[Any]:
        """The zarr objects in the node, and also its files unless it holds code of the user's."""
        return self._stored + ([] if self._has_user_code else self._files)


def with_witnesses(graph: Graph, is_remote: bool) -> Graph:
    """Return the graph, with each task that opens a store or a file wrapped in its witnesses.

    The full search is made only if `is_remote`, that is, if the tasks will leave this process.
    Otherwise only the zarr arrays that are nodes of the graph are found.
    """
    opened = _opened(graph, is_remote)
    things = {_name(thing): thing for each in opened.values() for thing in each}
    made = {name: _witness(thing) for name, thing in things.items()}

    def task(key: Key) -> Task:
        call = witnessed(graph[key].func, *dict.fromkeys(made[_name(e)] for e in opened[key]))
        return Task(key, call, *graph[key].args, **graph[key].kwargs)

    return graph | {key: task(key) for key in opened}


def _name(thing: Any) -> Any:
    """Return a dictionary key that identifies a path or a zarr object."""
    return thing if isinstance(thing, str) else id(thing)


def _witness(thing: Any) -> Witness | None:
    if isinstance(thing, str):
        return Witness.of_files(fsspec.filesystem("file"), [thing])
    return _zarr.witness(thing)


def _opened(graph: Graph, is_remote: bool) -> dict[Key, list[Any]]:
    """Map each task's key to the zarr arrays, zarr groups and paths of files that it takes.

    Tasks that take none are left out, as are dnmf's own loaders, whose readers provide witnesses.
    """

    def inside(node: Any) -> list[Any]:
        if is_a(value := getattr(node, "value", None), "zarr.Array"):
            return [value]
        return _Search(node).found if is_remote and not _blocks.is_data(value) else []

    given = {key: inside(node) for key, node in graph.items() if isinstance(node, DataNode)}
    opened, alike = dict[Key, list[Any]](), defaultdict[Key, list[Key]](list)
    for key, task in graph.items():
        if type(task) is Task and not isinstance(function_of(task), _blocks.Loader):
            opened[key] = [each for needed in task.dependencies for each in given.get(needed, ())]
            if task.func is not _zarr.read:
                alike[key[0] if isinstance(key, tuple) else key].append(key)
    # To search every task would take seconds. So the rest of a layer's tasks are searched only if
    # something is found in its first or its last.
    for keys in alike.values():
        ends = {key: inside(graph[key]) for key in {keys[0], keys[-1]}}
        for key in keys if any(ends.values()) else ():
            opened[key] += ends[key] if key in ends else inside(graph[key])
    return {key: things for key, things in opened.items() if things}
