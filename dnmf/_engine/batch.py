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
    def __init__(self, keeper: str, number: int) -> None:
        self._keeper, self.number, self._count = keeper, number, 0
        self._tasks: Graph = {}
        self._notes = defaultdict[str, dict[Key, Any]](dict)
        self._builders: list[Callable[[Batch], None]] = []

    def key(self, name: str, number: object = None) -> str:
        """The dashboard groups tasks by `name`. With no `number`, the key is a new one."""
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
        """Have it run on one of some workers. If it is `movable`, Dask may give it to any other.

        With a `locker`, the keeper holds its result.
        """
        key, notes = task.key, self._notes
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
        """Only the tasks that these keys need are run."""
        graph = HighLevelGraph({"batch": _Unbuilt(self)}, {"batch": set()})
        with warnings.catch_warnings():
            # A first pass holds the input's own graph, however large the user has made that.
            warnings.filterwarnings("ignore", "Sending large graph")
            return client.get(graph, keys, sync=False)

    def built(self) -> MaterializedLayer:
        for build in self._builders:
            build(self)
        return MaterializedLayer(self._tasks, {name: by.get for name, by in self._notes.items()})


def batch_of(key: Key, keeper: str) -> int | None:
    """The number of the batch that a key is from, if it is one of this keeper's."""
    _, found, rest = str(key).partition(f"-{keeper}-")
    return int(rest.partition("-")[0]) if found else None


class _Unbuilt(MaterializedLayer):
    def __init__(self, batch: Batch) -> None:
        super().__init__({})
        self._batch = batch

    def __reduce__(self) -> tuple[Any, ...]:
        return Batch.built, (self._batch,)
