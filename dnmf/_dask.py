"""Between Dask collections and plain dicts of tasks, under either `array.query-planning`.

Dask's private names are used here and nowhere else:

    convert_legacy_graph   Graphs may still hold tasks as tuples, and only this turns them into
                           `Task` objects.
    from_graph             Under query planning, `da.Array` no longer takes a graph, and
                           `from_delayed` does not exist.
    block_fusion           The one mark of a peer-to-peer shuffle's barrier that is not its name.
    Worker.state, ...      A task has no other way to learn its worker's threads and memory, or
                           that nobody wants its result any more.
    client_desires_keys    It is how Dask's own variables and queues keep results that no client
                           has a future for. `client_releases_keys` undoes it.
    get_task_status        The one question to the scheduler that tells a task which it has
                           forgotten from one whose result is lost.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from graphlib import TopologicalSorter
from itertools import product
from typing import Any, TypeAlias

import dask.core
from dask._task_spec import convert_legacy_graph
from dask.task_spec import Alias
from dask.utils import ensure_dict

from dnmf._lazy import is_a, on_use
from dnmf._types import DaskArray

da = on_use("dask.array")  # a fit of a matrix in memory does without it

Key: TypeAlias = Any
Graph: TypeAlias = dict[Key, Any]  # the values are `dask.task_spec` nodes


def graph_of(collection: Any) -> tuple[dict[Key, Any], list[Key]]:
    """A collection's graph as it is written, and the keys of its chunks in row-major order."""
    keys = list(dask.core.flatten(collection.__dask_keys__()))
    graph = collection.__dask_graph__()
    if hasattr(graph, "layers"):
        graph = graph.cull(set(keys))  # before the layers of a large array are spelled out
    return ensure_dict(graph), keys


def tasks_of(collection: Any) -> tuple[Graph, list[Key]]:
    """As `graph_of`, with each task a node. A key that is needed but has no task is a future."""
    graph, keys = graph_of(collection)
    return culled(as_tasks(graph), keys), keys


def as_tasks(graph: Mapping[Key, Any]) -> Graph:
    return convert_legacy_graph(graph)


def layers_in_order(graph: Any) -> list[str]:
    """The names of a high-level graph's layers, each after those that it needs."""
    return list(TopologicalSorter(graph.dependencies).static_order())


def is_compact(layer: Any) -> bool:
    """Whether a `Blockwise` layer computes each block's arguments, and holds no table of them."""
    return layer.output_blocks is None and not any(
        is_a(each, "dask.blockwise.BlockwiseDepDict") for each in layer.io_deps.values()
    )


def annotations_of(collection: Any) -> dict[Key, dict[str, Any]]:
    """What `dask.annotate` said of each key."""
    layers = getattr(collection.__dask_graph__(), "layers", {})
    return {
        key: {name: note(key) if callable(note) else note for name, note in notes.items()}
        for layer in layers.values()
        if (notes := layer.annotations)
        for key in layer
    }


def culled(graph: Mapping[Key, Any], keys: Iterable[Key], stop: Any = ()) -> Graph:
    """The tasks that the keys need, short of those in `stop` and those not in the graph."""
    needed, todo = {}, list(keys)
    while todo:
        key = todo.pop()
        if key not in needed and key not in stop and key in graph:
            needed[key] = graph[key]
            todo += graph[key].dependencies
    return needed


def unaliased(graph: Mapping[Key, Any], key: Key) -> Any:
    """The task that really makes a key, or None for a future."""
    node = graph.get(key)
    while isinstance(node, Alias):
        node = graph.get(node.target)
    return node


def computed(graph: Graph, key: Key, inputs: Mapping[Key, Any] = {}) -> Any:
    """A key's value, made in this thread. `inputs` has what the graph needs and lacks."""
    return dask.core.get(graph, [key], dict(inputs))[0]


def needs(graph: Graph, keys: Iterable[Key] = ()) -> set[Key]:
    """What the tasks and these keys need, that the graph does not make."""
    return set(keys).union(*(task.dependencies for task in graph.values())) - graph.keys()


def function_of(task: Any) -> Any:
    """The function that a task calls in the end, or None for a node that calls none."""
    function = getattr(task, "func", None)
    while isinstance(function, partial):
        function = function.func
    return function


def shuffling(graph: Graph) -> set[Key]:
    """The keys of peer-to-peer shuffles and of what goes into them. Dask must see those as is."""
    barriers = {key for key, task in graph.items() if is_barrier(task)}
    ends = (key for key, task in graph.items() if not barriers.isdisjoint(task.dependencies))
    return set(culled(graph, ends)) if barriers else set()


def is_barrier(task: Any) -> bool:
    return bool(task.block_fusion)


def memory_for_a_task(worker: Any) -> int | None:
    return (worker.memory_manager.memory_limit or 0) // worker.state.nthreads or None


def is_unwanted(worker: Any) -> bool:
    """Whether the task that calls this has been cancelled. Dask cannot stop its thread."""
    task = worker.state.tasks.get(worker.get_current_task())
    return task is not None and task.state == "cancelled"


async def is_known(worker: Any, key: Key) -> bool:
    """On a worker: return whether the scheduler still has a task with this key."""
    return (await worker.scheduler.get_task_status(keys=[key]))[key] is not None


def hold_for(scheduler: Any, holder: str, keys: Iterable[Key]) -> None:
    """In the scheduler's process: keep these results, as if a client of that name wanted them."""
    scheduler.client_desires_keys(keys=list(keys), client=holder)


def release_for(scheduler: Any, holder: str, keys: Iterable[Key] | None = None) -> None:
    """Undo `hold_for`. With no keys, release all and forget the holder."""
    if client := scheduler.clients.get(holder):
        held = [task.key for task in client.wants_what] if keys is None else list(keys)
        scheduler.client_releases_keys(keys=held, client=holder)
        if keys is None:
            del scheduler.clients[holder]


def is_array(value: Any) -> bool:
    return is_a(value, "dask.array.Array")


def meta_of(array: Any) -> Any:
    """An empty block of the kind that the array claims to hold."""
    return da.utils.meta_from_array(array) if is_array(array) else array


def array_from(graph: Graph, name: str, chunks: Sequence[Sequence[int]], meta: Any) -> DaskArray:
    """The array whose chunk (i, j) is the graph's `(name, i, j)`."""
    chunks = tuple(map(tuple, chunks))
    if not getattr(da, "array_expr_enabled", bool)():
        return da.Array(graph, name, chunks, meta=meta)
    from dask.array._array_expr._collection import from_graph

    keys = [(name, *index) for index in product(*(range(len(sizes)) for sizes in chunks))]
    return from_graph(_Named(graph, name), meta, chunks, keys, name)


class _Named(dict[Key, Any]):
    """A graph that Dask identifies by its name, and not by hashing all the data in it."""

    def __init__(self, graph: Graph, name: str) -> None:
        super().__init__(graph)
        self.name = name

    def __dask_tokenize__(self) -> str:
        return self.name
