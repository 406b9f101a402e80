"""Reading a Dask array that has too many chunks for the driver to build all of their tasks.

To build, or *spell out*, the tasks of a million chunks would take the driver minutes and gigabytes.
But most graphs do the same to every row of chunks. Then a few rows of chunks can stand for all in
planning, and a worker spells out the tasks for a band (a run of rows) only when it reads that band.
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

_MANY_ROWS = 10_000  # with fewer rows of chunks, all tasks are spelled out in a second or two


@dataclass(frozen=True)
class Pattern:
    """The part of a graph whose size does not grow with the number of rows of chunks.

    It is small enough to send to every worker.
    """

    shared: Graph  # the tasks of layers that are too small to have one for each row
    layers: list[Any]  # Dask's `Blockwise` layers, each before those that it needs

    def tasks(self, keys: list[Key], own: Graph) -> Graph:
        """Spell out the tasks that `keys` need, given `Rowwise.own` of their rows."""
        graph, wanted = self.shared | own, set(keys)
        for layer in self.layers:
            culled, needs = layer.cull(wanted, ())
            if needs:  # else `culled` would stand for the whole layer
                graph.update(culled)
                wanted.update(*needs.values())
        return _dask.culled(graph, keys)


@dataclass(frozen=True)
class Rowwise:
    """The graph of an array, split so that the tasks of any row of chunks can be built alone."""

    pattern: Pattern
    listed: list[Mapping[Key, Task]]  # layers that list one task per chunk, with no dependencies
    name: str  # the array's name, with which the keys of its chunks begin
    columns: int  # the number of columns of chunks

    @classmethod
    def of(cls, A: DaskArray) -> "Rowwise | None":
        """Split A's graph. Return None if A has few chunks, or its rows differ in their tasks."""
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
        """Return the first, middle and last rows of chunks, which stand for all in planning."""
        return [0, (rows - 1) // 2, rows - 1]

    def keys(self, rows: Iterable[int]) -> dict[tuple[int, ...], Key]:
        """Return the key of each chunk in these rows of chunks, by its index in the grid."""
        return {(i, j): (self.name, i, j) for i in rows for j in range(self.columns)}

    def own(self, rows: Iterable[int]) -> Graph:
        """Return the tasks of the listed layers for these rows of chunks.

        No pattern can produce them, so they are sent along with the band that needs them.
        """
        if not self.listed:
            return {}
        places = list(self.keys(rows))
        named = ((layer, next(iter(layer))[0]) for layer in self.listed)
        keys = ((layer, (name, *place)) for layer, name in named for place in places)
        return {key: task for layer, key in keys if (task := layer.get(key)) is not None}

    def tasks(self, rows: list[int]) -> Graph:
        """Spell out all tasks for these rows of chunks."""
        return self.pattern.tasks(list(self.keys(rows).values()), self.own(rows))


@dataclass(frozen=True)
class Speller:
    """All that a worker needs to spell out the `Read` of any rows of a `Rowwise` array.

    It is sent to the cluster once, and all bands share it.
    """

    pattern: Pattern
    name: str
    edges: list[Array]  # the chunks' boundaries along each axis
    held: frozenset[Key]  # results that all rows share, which are computed once
    witnesses: list[Witness]  # they check that a worker sees the same files as the driver
    normalize: Callable[[Any], Any]  # turns a chunk into a NumPy or CSR block

    def read(self, rows: slice, columns: list[int] | None, own: Graph) -> Read:
        """Return the `Read` of these rows. The arguments are the fields of a `LateRead`."""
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
    """A small stand-in for a `Read`, which spells out the tasks each time that it is called."""

    speller: Key  # the key of the array's `Speller`, which is among the `inputs`
    inputs: frozenset[Key]  # the held or persisted results that the read needs
    rows: slice
    columns: list[int] | None  # the columns of chunks to read, or None for all
    graph: Graph  # only the tasks from `Rowwise.own`

    def within(self, rows: slice) -> "LateRead":
        """Return the same read, narrowed to some of its rows."""
        return self._replace(rows=rows)

    def probe_keys(self) -> list[Key]:
        """Return no keys: a `Rowwise` array holds none of the chunks read to estimate its size."""
        return []

    def __call__(self, inputs: Mapping[Key, Any], place: str) -> Any:
        speller = inputs[self.speller]
        read = speller.read(self.rows, self.columns, self.graph)
        return witnessed(read, *speller.witnesses)(inputs, place)


AnyRead: TypeAlias = Read | LateRead


def _are_independent(nodes: Iterable[Any]) -> bool:
    return all(type(task) is Task and not task.dependencies for task in nodes)
