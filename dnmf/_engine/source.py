"""The input as a grid of chunks, each either in memory or made by a small Dask graph."""

import logging
from bisect import bisect_left, bisect_right
from collections import defaultdict
from functools import partial
from graphlib import TopologicalSorter
from itertools import product
from typing import Any

import dask.array as da
import numpy as np
from dask.array.optimization import GETTERS
from dask.task_spec import Alias, DataNode, Task
from distributed import Client

from dnmf import _blocks
from dnmf._engine.recipes import Piece, Recipe, culled, tasks_of

logger = logging.getLogger("dnmf")


class Source:
    """A matrix as the engine works on it: as given, or transposed."""

    def __init__(self, A: Any, dtype: np.dtype[Any], client: Client | None) -> None:
        self.dtype, self.transposed = dtype, False
        self.graph: dict[Any, Any] = {}
        self.futures: dict[Any, Any] = {}  # what the user has persisted
        self.blocks: dict[tuple[int, int], Any] = {}  # the chunks that are in this process
        self.name, stated, spooled = "", None, False
        if isinstance(A, da.Array):
            A = _with_known_chunks(_shuffled_ahead(A, client), client)
            self.name, chunks = A.name, A.chunks
            self._adopt_graph(A)
            loaders = [getattr(task, "func", None) for task in self.graph.values()]
            loaders = [loader for loader in loaders if isinstance(loader, _blocks.Loader)]
            stated = max((loader.chunk_bytes for loader in loaders), default=None)
            spooled = any(loader.on_driver for loader in loaders)
        else:
            self.blocks[0, 0], chunks = _blocks.normalize(A), ((A.shape[0],), (A.shape[1],))
        self.edges = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
        self.stated_chunk_bytes: int | None = stated
        self.on_driver = spooled or not (self.graph or self.futures)
        self.surely_dense = bool(self.graph) and _is_surely_dense(A, self.graph, self.futures)
        self.itemsize = max(A.dtype.itemsize, dtype.itemsize)
        self.shared = self._shared_keys()

    @property
    def shape(self) -> tuple[int, int]:
        return self.edges[0][-1], self.edges[1][-1]

    def transpose(self) -> None:
        self.transposed = True
        self.edges.reverse()
        self.blocks = {index: _blocks.normalize(block.T) for index, block in self.blocks.items()}
        self.shared = self._shared_keys()

    def filled(self, axis: int) -> list[int]:
        """The numbers of the chunks along an axis that are not empty."""
        return np.flatnonzero(np.diff(self.edges[axis])).tolist()

    def piece(self, band: int, column: int, rows: slice | None = None) -> Piece:
        top, bottom = self.edges[0][band : band + 2]
        shape = bottom - top, self.edges[1][column + 1] - self.edges[1][column]
        rows = rows or slice(top, bottom)
        own = slice(max(rows.start, top) - top, min(rows.stop, bottom) - top)
        index = (column, band) if self.transposed else (band, column)
        return Piece(index, shape, own, (self.name, *index), self.blocks.get(index))

    def recipe(self, rows: slice, nbytes: int, columns: list[int] | None = None) -> Recipe:
        edges = self.edges[0]
        bands = range(bisect_right(edges, rows.start) - 1, bisect_left(edges, rows.stop))
        grid = [
            [self.piece(band, column, rows) for column in columns or self.filled(1)]
            for band in bands
            if edges[band] < edges[band + 1]
        ]
        keys = [piece.key for band in grid for piece in band if piece.block is None]
        graph = culled(self.graph, keys, stop=self.shared)
        needed = {*keys, *(key for task in graph.values() for key in task.dependencies)}
        inputs = tuple(needed - graph.keys())
        travels = self.on_driver or any(key in self.futures for key in inputs)
        return Recipe(rows, grid, graph, inputs, self.dtype, self.transposed, nbytes, travels)

    def shared_graph(self) -> dict[Any, Any]:
        """The graph from which Dask makes the recipes' inputs."""
        return {**self.futures, **culled(self.graph, self.shared)}

    def _adopt_graph(self, A: da.Array) -> None:
        # Not optimized: fused tasks would hide which chunks are plain slices of data in memory.
        indices = list(product(*map(range, A.numblocks)))
        keys = [(A.name, *index) for index in indices]
        graph, self.futures = tasks_of(A)
        graph = {key: _sliced(task, graph) for key, task in graph.items()}
        for (i, j), key in zip(indices, keys, strict=True):
            task = graph.get(key)
            while isinstance(task, Alias):
                task = graph.get(task.target)
            if isinstance(task, DataNode) and task.value.shape == (A.chunks[0][i], A.chunks[1][j]):
                self.blocks[i, j] = _blocks.normalize(task.value)
        self.graph = culled(graph, [key for key in keys if key[1:] not in self.blocks])

    def _shared_keys(self) -> set[Any]:
        """Results that many rows need and many chunks make, such as the total in `A / A.sum()`.

        Dask computes these once. Whatever else panels have in common, each makes for itself:
        reading a chunk twice is cheaper than holding every chunk in memory.
        """
        dependencies = {key: task.dependencies for key, task in self.graph.items()}
        order = [key for key in TopologicalSorter(dependencies).static_order() if key in self.graph]
        origins: dict[Any, set[Any]] = {}  # up to two of the first tasks behind each
        for key in order:
            behind = set().union(*(origins.get(other, ()) for other in dependencies[key]))
            first = set() if isinstance(self.graph[key], DataNode) else {key}
            origins[key] = {behind.pop() for _ in range(min(2, len(behind)))} or first
        shared, users = set(), defaultdict[Any, set[int]](set)
        for key in reversed(order):
            if isinstance(key, tuple) and key[0] == self.name:
                users[key].add(key[2 if self.transposed else 1])
            if len(users[key]) > 2 and len(origins[key]) > 1:
                shared.add(key)
                continue
            for other in dependencies[key]:
                if len(users[other]) <= 2:
                    users[other] |= users[key]
        return shared


def _sliced(task: Any, graph: dict[Any, Any]) -> Any:
    """Take a slice of a sparse matrix in memory now, lest each worker be sent the whole."""
    if isinstance(task, Task) and task.func in GETTERS and len(task.dependencies) == 1:
        (key,) = task.dependencies
        whole = graph.get(key)
        if isinstance(whole, DataNode) and _blocks.is_sparse(whole.value):
            graph[key] = whole = _checked(whole)
            return DataNode(task.key, task({key: whole.value}))
    return task


class _CheckedNode(DataNode):
    """A sparse matrix that is safe for SciPy to slice."""


def _checked(node: DataNode) -> DataNode:
    if not isinstance(node, _CheckedNode) and getattr(node.value, "format", "") in ("csr", "csc"):
        matrix = node.value
        width = matrix.shape[matrix.format == "csr"]
        _blocks.check_compressed(matrix.indptr, matrix.indices, matrix.data, width)
    return _CheckedNode(node.key, node.value)


def _is_surely_dense(A: da.Array, graph: dict[Any, Any], futures: dict[Any, Any]) -> bool:
    """`meta` can be trusted only where no user's code makes the chunks."""
    for task in graph.values():
        function = getattr(task, "func", None)
        while isinstance(function, partial):
            function = function.func
        module = getattr(function, "__module__", None) or "numpy"
        if module.split(".")[0] not in ("dask", "numpy", "builtins", "_operator"):
            return False
        if isinstance(task, DataNode) and _blocks.is_sparse(task.value):
            return False
    return isinstance(A._meta, np.ndarray) and not futures


def _shuffled_ahead(A: da.Array, client: Client | None) -> da.Array:
    if not any("barrier" in str(key) for key in tasks_of(A)[0]):
        return A
    logger.warning(
        "The input is shuffled, so Dask holds all of it. If it is large, store it first."
    )
    return A.persist(scheduler="threads") if client is None else client.persist(A)


def _with_known_chunks(A: da.Array, client: Client | None) -> da.Array:
    if not np.isnan(A.shape).any():
        return A
    grid = (1,) * A.numblocks[0], (2,) * A.numblocks[1]
    shapes = A.map_blocks(
        lambda block: np.array([block.shape]), chunks=grid, meta=np.empty((0, 0), int)
    )
    found = shapes.compute(scheduler=client or "threads")
    chunks = tuple(found[:, 0].tolist()), tuple(found[0, 1::2].tolist())
    return da.Array(A.dask, A.name, chunks, meta=A._meta)
