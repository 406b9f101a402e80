"""An input's tasks as a fit runs them: sure of what they open, and careful of what they get."""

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
    graph = carried.with_witnesses(_with_slices(graph, shuffle), scheduler.client is not None)
    if unseen := scheduler.unseen(witnesses(graph.values())):
        graph |= _sent_instead(graph, unseen, scheduler)
    return graph | borrowing.careful(graph, pinned, is_dasks_own) | shuffle


def rewritten(graph: Graph) -> Graph:
    """As `prepared`, on a worker. The driver has seen to the witnesses."""
    graph = _with_slices(graph, ())
    return graph | borrowing.careful(graph, (), is_dasks_own)


def witnesses(nodes: Iterable[Any]) -> list[Witness]:
    return list(dict.fromkeys(each for task in nodes for each in _witnesses_of(task)))


def sent(graph: Graph, unseen: Collection[Witness], size: int = 0) -> Graph:
    """In place of the tasks that open these paths, tasks that the driver reads the chunks for.

    `size` stands for the bytes of those that do not state them.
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
    return [key for key, task in graph.items() if any(w in unseen for w in _witnesses_of(task))]


def _sent_instead(graph: Graph, unseen: dict[Witness, Fault], scheduler: Scheduler) -> Graph:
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
        elif _zarr.is_plain(whole) and task.func is function_of(task) and len(task.args) == 2:
            slices[key] = Task(key, _zarr.read, *task.args)
    return graph | slices
