"""A task may write into what it is given. `compute` runs it once, but a fit runs it in every pass.

So a user's function gets copies. Dask's own functions seldom write, and what many tasks share may
be large. There the arrays are lent read-only, and copied only if the function turns out to write.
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

_REFUSED_TO_WRITE = re.compile("read-?only|writ(e?able|e?back)", re.IGNORECASE)
_CONTAINERS = re.compile(r"(anndata|xarray)\..*\.(AnnData|DataArray|Dataset|Variable)")


class _Borrowing(partial[Any]):
    ways: dict[int | str, Callable[[Any], Any]]  # how each argument is lent, by position or name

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
    while error and not _REFUSED_TO_WRITE.search(str(error)):
        error = error.__cause__ or error.__context__
    return error is not None


def careful(graph: Graph, pinned: Collection[Key], is_dasks_own: Callable[[Any], bool]) -> Graph:
    """New tasks in place of those that could write into memory that outlasts them."""
    tasks = {key: task for key, task in graph.items() if _may_write(task)}
    uses = Counter(key for task in graph.values() for key in task.dependencies)
    sharers = Counter(_identity(each) for task in tasks.values() for each in _given(task).values())
    # A chunk that was just read from storage is its one user's own.
    fresh = {key for key, task in graph.items() if uses[key] == 1 and _reads(task)} - set(pinned)

    def wrapped(task: Any) -> Any:
        call, is_plain = _Borrowing(task.func), is_dasks_own(task)
        call.ways = {
            place: _frozen if is_plain or sharers[_identity(each)] > 2 else _copied
            for place, each in _given(task).items()
        }
        own = {place for place, each in _given(task).items() if _identity(each) in fresh}
        lent = {place: way for place, way in call.ways.items() if place not in own}
        if _frozen not in lent.values():  # else it may run twice, and needs them as they were
            call.ways = lent
        arguments = (wrapped(each) if _may_write(each) else each for each in task.args)
        return Task(task.key, call, *arguments, **task.kwargs)

    return {key: wrapped(task) for key, task in tasks.items()}


def _may_write(task: Any) -> bool:
    if type(task) is not Task:
        return False
    return not (getattr(function_of(task), "__module__", None) or "").startswith("dnmf.")


def _reads(task: Any) -> bool:
    function = function_of(task)
    return function is _zarr.read or (
        isinstance(function, _blocks.Loader) and hasattr(task.func, "witnesses")
    )


def _given(task: Any) -> dict[int | str, Any]:
    return dict(enumerate(task.args)) | task.kwargs


def _identity(argument: Any) -> Any:
    """The key of another task's result, or else the object's own."""
    if isinstance(argument, DataNode):
        return "object", id(argument.value)
    if type(argument).__module__.startswith(("dask.", "distributed.")):
        key = getattr(argument, "target", getattr(argument, "key", None))
        if key is not None:
            return key
    return "object", id(argument)


def _each(lend: Callable[[Any], Any], value: Any) -> Any:
    """Lend the arrays inside an argument. That of a fused task is a graph."""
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
    if isinstance(value, np.ndarray):
        return value.copy("K")
    return value.copy() if _blocks.is_data(value) else _cloned(value, bytearray)


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        view = value.view()
        view.flags.writeable = False
        return view
    return _cloned(value, memoryview.toreadonly)


def _cloned(value: Any, lend: Callable[[memoryview], Any]) -> Any:
    """A new object of any kind that holds arrays. Pickling hands over their memory unread."""
    kind = f"{type(value).__module__}.{type(value).__name__}"
    if not (_blocks.is_data(value) or _CONTAINERS.fullmatch(kind)):
        return value
    buffers: list[pickle.PickleBuffer] = []
    try:
        shell = pickle.dumps(value, 5, buffer_callback=buffers.append)
    except Exception:  # it holds an open file
        return value
    return pickle.loads(shell, buffers=[lend(buffer.raw()) for buffer in buffers])
