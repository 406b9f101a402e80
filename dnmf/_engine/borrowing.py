"""Protecting the input from tasks that write into their arguments.

Such a task does no harm under `compute`, which runs it once. But a fit runs it in every pass, and
each run would see what the last one wrote.

So a user's function gets copies of its arrays. Dask's own functions seldom write, and an argument
that many tasks share may be large. In those two cases the arrays are lent as read-only views, and
are copied only if the function turns out to write.
"""

import pickle
import re
from collections import Counter
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import DataNode, Task

from dnmf import _blocks, _zarr
from dnmf._dask import Graph, Key, function_of


class _Borrowing(partial[Any]):
    """A task's function, wrapped so that it gets copies or read-only views of its arguments.

    If the function fails because a view is read-only, it is called again with copies.
    """

    ways: dict[int | str, Callable[[Any], Any]]  # `_copied` or `_frozen`, by position or keyword

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        try:
            return self._call(self.ways, arguments, options)
        except Exception as error:
            if _frozen not in self.ways.values() or not _is_from_a_write(error):
                raise
        return self._call(dict.fromkeys(self.ways, _copied), arguments, options)

    def _call(self, ways: dict[Any, Any], arguments: Any, options: Any) -> Any:
        def lent(place: int | str, value: Any) -> Any:
            return _each(ways[place], value) if place in ways else value

        options = {name: lent(name, value) for name, value in options.items()}
        return super().__call__(*map(lent, range(len(arguments)), arguments), **options)


def _is_from_a_write(error: BaseException | None) -> bool:
    """Return whether an error, or one that led to it, complains of a read-only array.

    Libraries have no common exception type for that, so the message has to tell.
    """
    refusal = re.compile("read-?only|writ(e?able|e?back)", re.IGNORECASE)
    while error and not refusal.search(str(error)):
        error = error.__cause__ or error.__context__
    return error is not None


def careful(graph: Graph, pinned: Collection[Key], is_dasks_own: Callable[[Any], bool]) -> Graph:
    """Return a protected replacement for each task in `graph` that could write into an argument.

    `pinned` names the tasks whose results Dask may hold between passes, so that they need
    protecting even if only one task uses them. `is_dasks_own` tells whether a task runs no code of
    the user's.
    """
    tasks = {key: task for key, task in graph.items() if _may_write(task)}
    uses = Counter(key for task in graph.values() for key in task.dependencies)
    sharers = Counter(_identity(arg) for t in tasks.values() for arg in _arguments(t).values())
    # A chunk that is read from storage for a single task is new in each pass, and needs no copy.
    fresh = {key for key, task in graph.items() if uses[key] == 1 and _is_read(task)} - set(pinned)

    def wrapped(task: Any) -> Any:
        call, is_plain = _Borrowing(task.func), is_dasks_own(task)
        call.ways = {
            place: _frozen if is_plain or sharers[_identity(each)] > 2 else _copied
            for place, each in _arguments(task).items()
        }
        own = {place for place, each in _arguments(task).items() if _identity(each) in fresh}
        lent = {place: way for place, way in call.ways.items() if place not in own}
        # A function that gets a read-only view may be called twice. The second call must find
        # even the fresh chunks unchanged, so in that case they are protected too.
        if _frozen not in lent.values():
            call.ways = lent
        arguments = (wrapped(each) if _may_write(each) else each for each in task.args)
        return Task(task.key, call, *arguments, **task.kwargs)

    return {key: wrapped(task) for key, task in tasks.items()}


def _may_write(task: Any) -> bool:
    """Return whether a node calls a function from outside dnmf. Our own never write."""
    if type(task) is not Task:
        return False
    return not (getattr(function_of(task), "__module__", None) or "").startswith("dnmf.")


def _is_read(task: Any) -> bool:
    """Return whether a task reads its chunk from storage, and so returns new memory every time."""
    function = function_of(task)
    return function is _zarr.read or (
        isinstance(function, _blocks.Loader) and hasattr(task.func, "witnesses")
    )


def _arguments(task: Any) -> dict[int | str, Any]:
    return dict(enumerate(task.args)) | task.kwargs


def _identity(argument: Any) -> Any:
    """Return a value that is equal for the arguments of two tasks if they are the same thing.

    That is the key if the argument refers to another task's result, and otherwise the object's
    `id`.
    """
    if isinstance(argument, DataNode):
        return "object", id(argument.value)
    if type(argument).__module__.startswith(("dask.", "distributed.")):
        key = getattr(argument, "target", getattr(argument, "key", None))
        if key is not None:
            return key
    return "object", id(argument)


def _each(lend: Callable[[Any], Any], value: Any) -> Any:
    """Apply `lend` to every value inside an argument, and rebuild the containers around them.

    Tasks count as containers, because a fused task takes a whole graph as an argument.
    """
    if type(value) in (list, tuple):
        return type(value)(_each(lend, each) for each in value)
    if type(value) is dict:
        return {key: _each(lend, each) for key, each in value.items()}
    if type(value) is DataNode:
        return DataNode(value.key, _each(lend, value.value))
    if type(value) is Task:
        return Task(value.key, value.func, *_each(lend, value.args), **value.kwargs)
    return lend(value)


def _copied(value: Any) -> Any:
    """Return a writable copy of a value that holds arrays, and any other value as it is."""
    if isinstance(value, np.ndarray):
        return value.copy("K")
    return value.copy() if _blocks.is_data(value) else _cloned(value, bytearray)


def _frozen(value: Any) -> Any:
    """Return a read-only view of a value that holds arrays, and any other value as it is."""
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return view
    return _cloned(value, memoryview.toreadonly)


def _cloned(value: Any, lend: Callable[[memoryview], Any]) -> Any:
    """Rebuild a sparse matrix, data frame or labelled array on buffers that `lend` provides.

    Pickle's protocol 5 hands over an object's buffers without copying them, whatever its class. A
    value of any other type, or one that cannot be pickled, is returned as it is.
    """
    kind = f"{type(value).__module__}.{type(value).__name__}"
    labelled_arrays = r"(anndata|xarray)\..*\.(AnnData|DataArray|Dataset|Variable)"
    if not (_blocks.is_data(value) or re.fullmatch(labelled_arrays, kind)):
        return value
    buffers: list[pickle.PickleBuffer] = []
    try:
        shell = pickle.dumps(value, 5, buffer_callback=buffers.append)
    except Exception:  # the value may hold an open file, for example
        return value
    return pickle.loads(shell, buffers=[lend(buffer.raw()) for buffer in buffers])
