"""Rewriting the input's tasks so that they are safe to run in every pass and on any worker.

A task that opens a path gets a *witness*, which checks that the worker sees the same data there as
the driver (the process that called dnmf). If a worker does not, the driver reads the data and sends
it. A task that might write into its arguments gets copies of them.
"""

import logging
from collections.abc import Collection, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task

from dnmf import _blocks, _zarr
from dnmf._blocks import Loader, ReadHere
from dnmf._dask import Graph, Key, computed, culled, function_of, needs, shuffling
from dnmf._engine import borrowing, carried
from dnmf._engine.memory import in_units
from dnmf._engine.scheduler import Scheduler
from dnmf._errors import ClusterError
from dnmf._storage.witness import Fault, Witness, Witnessed

logger = logging.getLogger("dnmf")


def is_dasks_own(part: Any) -> bool:
    """Return whether a task, or a part of one, calls only functions of Dask, NumPy and Python."""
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
    return module.split(".")[0] in ("dask", "numpy", "builtins", "_operator")


def is_getter(task: Any) -> bool:
    """Return whether a task is one with which `da.from_array` slices a chunk from its source."""
    named = getattr(function_of(task), "__name__", "").startswith("getter")
    return named and is_dasks_own(task) and len(task.dependencies) <= 1


def prepared(graph: Graph, scheduler: Scheduler, pinned: Collection[Key] = ()) -> Graph:
    """Return an equivalent graph that is safe to run again and again on this scheduler.

    `pinned` names the tasks that have annotations. Dask may hold their results between passes, so
    no other task may write into them. The tasks of a shuffle are left as they are, and are added to
    `scheduler.verbatim`.
    """
    shuffle = {key: graph[key] for key in shuffling(graph)}
    scheduler.verbatim.update(shuffle)
    graph = carried.with_witnesses(_with_slices(graph, shuffle), scheduler.client is not None)
    if unseen := scheduler.unseen(witnesses(graph.values())):
        graph |= _sent_instead(graph, unseen, scheduler)
    return graph | borrowing.careful(graph, pinned, is_dasks_own) | shuffle


def rewritten(graph: Graph) -> Graph:
    """Return a graph that a worker has built itself, rewritten as `prepared` would.

    It adds no witnesses, since the driver has already provided those.
    """
    graph = _with_slices(graph, ())
    return graph | borrowing.careful(graph, (), is_dasks_own)


def witnesses(nodes: Iterable[Any]) -> list[Witness]:
    """Return the distinct witnesses that these tasks carry, in order."""
    return list(dict.fromkeys(each for task in nodes for each in _witnesses_of(task)))


def sent(graph: Graph, unseen: Collection[Witness], size: int = 0) -> Graph:
    """Return replacements for the tasks that open data which the workers cannot see.

    `unseen` has the witnesses of that data. Each replacement reads its chunk in this process when
    it is pickled, and carries the values to the worker. `size` is the bytes assumed for a chunk
    whose task does not state them.
    """

    def task(key: Key) -> Any:
        loader = function_of(graph[key])
        if not isinstance(loader, Loader):
            loader = Loader(computed, graph[key].func.nbytes or size)
        chunk = ReadHere(computed, culled(graph, [key]), key)
        return Task(key, replace(loader, load=ReadHere.get, on_driver=True), chunk)

    return {key: task(key) for key in _opening(graph, unseen)}


def _witnesses_of(task: Any) -> tuple[Witness, ...]:
    return task.func.witnesses if isinstance(getattr(task, "func", None), Witnessed) else ()


def _opening(graph: Graph, unseen: Collection[Witness]) -> list[Key]:
    """Return the keys of the tasks that carry one of these witnesses."""
    return [key for key, task in graph.items() if any(w in unseen for w in _witnesses_of(task))]


def _sent_instead(graph: Graph, unseen: dict[Witness, Fault], scheduler: Scheduler) -> Graph:
    """Warn and return the replacements from `sent`, or raise if the data cannot be sent.

    It cannot be sent if it exceeds the workers' memory, or if the tasks that open it must run on
    the cluster, because they need a persisted result or belong to a shuffle.
    """
    sizes = {key: graph[key].func.nbytes for key in _opening(graph, unseen)}
    first, room = next(iter(unseen.values())), sum(host.room for host in scheduler.hosts())
    fault = first.words
    remedy = (
        "Put the input in a bucket, or at that path on every worker; a copy must keep its times "
        "of change. Or run with no cluster."
    )
    refusal = ClusterError if first.may_pass else ValueError
    if needs(culled(graph, sizes)) or not scheduler.verbatim.isdisjoint(sizes):
        raise refusal(f"{fault}, and the input's own tasks must open it there. {remedy}")
    unstated = [key for key, size in sizes.items() if size is None]
    usual = sizeof(computed(culled(graph, unstated[:1]), unstated[0])) if unstated else 0
    if (size := sum(each or usual for each in sizes.values())) > room:
        raise refusal(
            f"{fault}. It takes {in_units(size)}, too much to send to workers that have room for "
            f"{in_units(room)}. {remedy}"
        )
    logger.warning("%s, so this process reads it and sends it.", fault)
    return sent(graph, unseen, usual)


def _with_slices(graph: Graph, verbatim: Collection[Key]) -> Graph:
    """Return the graph with new tasks for those with which Dask slices an array or a zarr store.

    A matrix in memory is sliced now, so that no worker is sent the whole of it. A plain zarr array
    is read with `_zarr.read`, which is faster. The tasks in `verbatim` are left alone.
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
        elif _zarr.is_plain(whole) and task.func is function_of(task) and len(task.args) == 2:
            slices[key] = Task(key, _zarr.read, *task.args)
    return graph | slices
