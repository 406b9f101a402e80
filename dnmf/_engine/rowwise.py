"""A Dask array with so many chunks that the driver had better not spell out their tasks.

That would take it minutes and gigabytes for a million chunks. But most graphs do the same to every
row of chunks. Then a few rows can stand for all in planning, and a worker spells out a band's
tasks only when it reads that band.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from dask.task_spec import Task

from dnmf import _dask
from dnmf._dask import Graph, Key
from dnmf._engine import tasks
from dnmf._engine.bands import Read, piece_of, rows_of_chunks
from dnmf._lazy import is_a
from dnmf._storage.witness import Witness, witnessed
from dnmf._types import Array, DaskArray

_MANY_ROWS = 10_000  # of chunks. Fewer take at most a second or two to spell out


@dataclass(frozen=True)
class Pattern:
    """The part of a graph whose size does not grow with the number of rows. Each worker gets it."""

    shared: Graph  # the tasks of layers that are too small to have one for each row
    layers: list[Any]  # Dask's `Blockwise` layers, each before those that it needs

    def tasks(self, keys: list[Key], own: Graph) -> Graph:
        """All that these keys need, given the tasks that their rows have to themselves."""
        graph, wanted = self.shared | own, set(keys)
        for layer in self.layers:
            culled, needs = layer.cull(wanted, ())
            if needs:  # else `culled` would stand for the whole layer
                graph.update(culled)
                wanted.update(*needs.values())
        return _dask.culled(graph, keys)


@dataclass(frozen=True)
class Rowwise:
    pattern: Pattern
    listed: list[Mapping[Key, Task]]  # layers with an independent task for each chunk
    name: str
    columns: int  # of chunks

    @classmethod
    def of(cls, A: DaskArray) -> "Rowwise | None":
        """None if the array is small, or its rows of chunks may differ in their tasks."""
        graph, (rows, columns) = A.__dask_graph__(), A.numblocks
        if rows < _MANY_ROWS or not hasattr(graph, "layers"):
            return None
        if not all(size > 0 for sizes in A.chunks for size in sizes):  # an unknown one is NaN
            return None
        shared, layers, listed, small = Graph(), list[Any](), [], set[str]()
        for name in _dask.layers_in_order(graph):
            layer, needs = graph.layers[name], graph.dependencies[name]
            if layer.annotations:
                return None
            if len(layer) < rows and needs <= small:
                shared.update(layer)
                small.add(name)
            elif is_a(layer, "dask.blockwise.Blockwise") and _dask.is_compact(layer):
                layers.insert(0, layer)
            elif not needs and len(layer) == rows * columns and _are_independent(layer.values()):
                listed.append(layer)
            else:
                return None
        made = cls(Pattern(_dask.as_tasks(shared), layers), listed, A.name, columns)
        # A task is missing if a row needs another row's, as under a transposition.
        is_whole = not any(
            _dask.needs(made.tasks([i]), made.keys([i]).values()) for i in made.few(rows)
        )
        return made if is_whole else None

    @staticmethod
    def few(rows: int) -> list[int]:
        """The rows of chunks that stand for all."""
        return [0, (rows - 1) // 2, rows - 1]

    def keys(self, rows: Iterable[int]) -> dict[tuple[int, ...], Key]:
        return {(i, j): (self.name, i, j) for i in rows for j in range(self.columns)}

    def own(self, rows: Iterable[int]) -> Graph:
        """The tasks of the listed layers for some rows of chunks."""
        if not self.listed:
            return {}
        places = list(self.keys(rows))
        named = ((layer, next(iter(layer))[0]) for layer in self.listed)
        keys = ((layer, (name, *place)) for layer, name in named for place in places)
        return {key: task for layer, key in keys if (task := layer.get(key)) is not None}

    def tasks(self, rows: list[int]) -> Graph:
        return self.pattern.tasks(list(self.keys(rows).values()), self.own(rows))


@dataclass(frozen=True)
class Speller:
    """What a worker needs to make the `Read` of any rows of a `Rowwise` array."""

    pattern: Pattern
    name: str
    edges: list[Array]  # of the chunks, along each axis
    held: frozenset[Key]  # results that all rows share, which are computed once
    witnesses: list[Witness]
    normalize: Callable[[Any], Any]

    def read(self, rows: slice, columns: list[int] | None, own: Graph) -> Read:
        grid = [
            [
                piece_of(self.edges, i, j, rows, (i, j), (self.name, i, j))
                for j in columns or range(len(self.edges[1]) - 1)
            ]
            for i in rows_of_chunks(self.edges[0], rows)
        ]
        keys = [piece.key for row in grid for piece in row]
        graph = _dask.culled(self.pattern.tasks(keys, own), keys, stop=self.held)
        inputs = frozenset(_dask.needs(graph, keys))
        return Read(grid, tasks.rewritten(graph), inputs, self.normalize, 0, "")


class LateRead(NamedTuple):
    """It stands in for a `Read`, whose tasks it spells out each time that it is called."""

    speller: Key  # one of the inputs
    inputs: frozenset[Key]
    rows: slice
    columns: list[int] | None  # of chunks, if not all
    graph: Graph  # only the tasks that these rows have to themselves

    def within(self, rows: slice) -> "LateRead":
        return self._replace(rows=rows)

    def probe_keys(self) -> list[Key]:
        return []

    def __call__(self, inputs: Mapping[Key, Any], place: str) -> Any:
        speller = inputs[self.speller]
        read = speller.read(self.rows, self.columns, self.graph)
        return witnessed(read, *speller.witnesses)(inputs, place)


AnyRead: TypeAlias = Read | LateRead


def _are_independent(nodes: Iterable[Any]) -> bool:
    return all(type(task) is Task and not task.dependencies for task in nodes)
