"""An input's tasks as a fit runs them: sure of what they open, and careful of what they get."""

import logging
from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import zarr
from dask.task_spec import DataNode, Task

from dnmf import _blocks, _zarr
from dnmf._blocks import Loader, ReadHere
from dnmf._dask import Graph, Key, computed, culled, function_of, shuffling
from dnmf._engine import borrowing
from dnmf._engine.memory import in_units
from dnmf._engine.scheduler import Scheduler
from dnmf._errors import ClusterError
from dnmf._storage.witness import Witness, Witnessed, witnessed

logger = logging.getLogger("dnmf")

_LIBRARIES = ("dask", "numpy", "builtins", "_operator")


def is_dasks_own(part: Any) -> bool:
    """Whether a task, or a part of one, holds only functions of Dask and NumPy."""
    if isinstance(part, (Task, partial)):
        keywords = part.kwargs if isinstance(part, Task) else part.keywords
        return all(map(is_dasks_own, (part.func, *part.args, *keywords.values())))
    if isinstance(part, (dict, list, tuple)):
        return all(map(is_dasks_own, part.values() if isinstance(part, dict) else part))
    if isinstance(part, DataNode):
        return is_dasks_own(part.value)
    if not callable(part) or part is _zarr.read:
        return True
    module = getattr(part, "__module__", None) or "numpy"  # a ufunc has none
    return module.split(".")[0] in _LIBRARIES


def is_getter(task: Any) -> bool:
    named = getattr(function_of(task), "__name__", "").startswith("getter")
    return named and is_dasks_own(task) and len(task.dependencies) <= 1


def prepared(graph: Graph, scheduler: Scheduler, pinned: Collection[Key] = ()) -> Graph:
    """The same graph, safe to run again and again on this scheduler. `pinned` may be held."""
    shuffle = {key: graph[key] for key in shuffling(graph)}
    scheduler.verbatim.update(shuffle)
    graph = _with_witnesses(_with_slices(graph, shuffle))
    if unseen := scheduler.unseen(witnesses(graph)):
        graph |= _sent_instead(graph, unseen, scheduler)
    return graph | borrowing.careful(graph, pinned, is_dasks_own) | shuffle


def witnesses(graph: Graph) -> list[Witness]:
    return list(dict.fromkeys(filter(None, map(_witness_of, graph.values()))))


def sent(graph: Graph, unseen: Collection[Witness]) -> Graph:
    """In place of the tasks that open these paths, tasks that the driver reads the chunks for."""

    def task(key: Key) -> Any:
        size, loader = graph[key].func.nbytes, function_of(graph[key])
        loader = loader if isinstance(loader, Loader) else Loader(computed, size)
        chunk = ReadHere(computed, culled(graph, [key]), key)
        return Task(key, replace(loader, load=ReadHere.get, on_driver=True), chunk)

    return {key: task(key) for key in graph if _witness_of(graph[key]) in unseen}


def _witness_of(task: Any) -> Witness | None:
    return task.func.witness if isinstance(getattr(task, "func", None), Witnessed) else None


def _sent_instead(graph: Graph, unseen: dict[Witness, str], scheduler: Scheduler) -> Graph:
    sizes = {key: task.func.nbytes for key, task in graph.items() if _witness_of(task) in unseen}
    fault, room = next(iter(unseen.values())), sum(host.room for host in scheduler.hosts())
    remedy = (
        "Put the input in a bucket, or at that path on every worker; a copy must keep its times "
        "of change. Or run with no cluster."
    )
    # A worker that is only cut off from the storage may reach it later.
    refusal = ClusterError if "cannot reach" in fault else ValueError
    if None in sizes.values() or not scheduler.verbatim.isdisjoint(sizes):
        raise refusal(f"{fault}, and the input's own tasks open it there. {remedy}")
    if (size := sum(sizes.values())) > room:
        raise refusal(
            f"{fault}. It takes {in_units(size)}, too much to send to workers that have room for "
            f"{in_units(room)}. {remedy}"
        )
    logger.warning("%s, so this process reads it and sends it.", fault)
    return sent(graph, unseen)


def _with_slices(graph: Graph, verbatim: Collection[Key]) -> Graph:
    """Rewrite the tasks with which `from_array` and `from_zarr` slice their source.

    A matrix in memory is sliced now, lest each worker be sent the whole.
    """
    checked, slices = set(), {}
    for key, task in graph.items():
        if key in verbatim or not is_getter(task) or not task.dependencies:
            continue
        (name,) = task.dependencies
        whole: Any = getattr(graph.get(name), "value", None)
        if _blocks.is_sparse(whole) or type(whole) is np.ndarray:
            if name not in checked and getattr(whole, "format", "") in ("csr", "csc"):
                width = whole.shape[whole.format == "csr"]  # SciPy would slice out of bounds
                _blocks.check_compressed(whole.indptr, whole.indices, whole.data, width)
            checked.add(name)
            slices[key] = DataNode(key, task({name: whole}))
        elif type(whole) is zarr.Array and task.func is function_of(task) and len(task.args) == 2:
            slices[key] = Task(key, _zarr.read, *task.args)
    return graph | slices


def _with_witnesses(graph: Graph) -> Graph:
    """Give one to each task of the user's that takes a zarr array."""

    def array_of(task: Any) -> Any:
        if type(task) is not Task or isinstance(function_of(task), Loader):
            return None
        nodes = *task.args, *task.kwargs.values(), *map(graph.get, task.dependencies)
        values = (node.value if isinstance(node, DataNode) else node for node in nodes)
        return next((value for value in values if isinstance(value, zarr.Array)), None)

    arrays = {key: array for key, task in graph.items() if (array := array_of(task)) is not None}
    uses, found, tasks = Counter(map(id, arrays.values())), dict[int, Any](), {}
    for key, array in arrays.items():
        if id(array) not in found:
            found[id(array)] = _zarr.witness(array)
        task = graph[key]
        is_slice = task.func is _zarr.read or is_getter(task)
        size = array.nbytes // uses[id(array)] if is_slice else None
        call = witnessed(task.func, found[id(array)], size)
        tasks[key] = Task(key, call, *task.args, **task.kwargs)
    return graph | tasks
