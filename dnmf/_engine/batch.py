"""Tasks that go to the scheduler in one message, each with its own worker and priority."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Task
from distributed import Client, Future

from dnmf._dask import Graph, Key


class Batch:
    """A graph that the driver puts together task by task, and then submits at once.

    `keeper` is the name of this call's scheduler plugin (see `keeper.py`), and `number` counts the
    call's batches. Both are part of every key, so that the keeper can recognize the tasks.
    """

    def __init__(self, keeper: str, number: int) -> None:
        self._keeper, self.number, self._count = keeper, number, 0
        self._tasks: Graph = {}
        self._annotations = defaultdict[str, dict[Key, Any]](dict)
        self._builders: list[Callable[[Batch], None]] = []

    def key(self, name: str, number: object = None) -> str:
        """Return a key for a task of this batch. The dashboard groups the tasks by `name`.

        The same `name` and `number` always give the same key, so the driver can know the key of a
        task that the scheduler has yet to build. With no `number`, each call gives a new key.
        """
        self._count += number is None
        own = f"x{self._count}" if number is None else number
        return f"dnmf-{name}-{self._keeper}-{self.number}-{own}"

    def add(
        self,
        task: Task,
        on: list[str],
        *,
        movable: bool = False,
        priority: int = 1,
        locker: tuple[str, int] | None = None,
    ) -> Key:
        """Add a task that is to run on one of the workers `on`, and return its key.

        If the task is `movable`, Dask may give it to any other worker. With a `locker`, which is a
        kind and a number, the keeper holds the result under that name and the driver needs no
        future for it.
        """
        key, notes = task.key, self._annotations
        self._tasks[key], notes["priority"][key] = task, priority
        if on:
            notes["workers"][key], notes["allow_other_workers"][key] = on, movable
        if locker:
            notes[self._keeper][key] = locker
        return key

    def add_later(self, build: Callable[["Batch"], None]) -> None:
        """Have the scheduler call `build` to add more tasks, as it does for a Dask array.

        To make and pickle a task takes far longer than to pickle the facts that it is made from.
        """
        self._builders.append(build)

    def submit(self, client: Client, keys: list[Key]) -> list[Future]:
        """Submit the batch, and return futures for `keys`. Only the tasks that they need run."""
        graph = HighLevelGraph({"batch": _Unbuilt(self)}, {"batch": set()})
        with warnings.catch_warnings():
            # A first pass holds the input's own graph, however large the user has made that.
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.get(graph, keys, sync=False)

    def built(self) -> MaterializedLayer:
        """Run the builders from `add_later`, and return all tasks as one annotated layer.

        This runs in the scheduler's process, when it unpickles the graph.
        """
        for build in self._builders:
            build(self)
        return MaterializedLayer(self._tasks, {n: by.get for n, by in self._annotations.items()})


def batch_of(key: Key, keeper: str) -> int | None:
    """Return the number of the batch that made a key, or None if the key is not this keeper's."""
    _, found, rest = str(key).partition(f"-{keeper}-")
    return int(rest.partition("-")[0]) if found else None


class _Unbuilt(MaterializedLayer):
    """A graph layer that is empty on the driver, and unpickles as the batch's complete layer."""

    def __init__(self, batch: Batch) -> None:
        super().__init__({})
        self._batch = batch

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch.built, (self._batch,)
