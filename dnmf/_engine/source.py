"""An array as a grid of chunks, each either in this process's memory or made by Dask's tasks."""

import math
import uuid
from functools import cached_property, partial
from itertools import chain, pairwise, product
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from dask.task_spec import DataNode, Task, TaskRef

from dnmf import _blocks, _dask
from dnmf._dask import function_of
from dnmf._engine import carried, sharing, tasks
from dnmf._engine.bands import Piece, Read, piece_of, rows_of_chunks
from dnmf._engine.plan import Sizes
from dnmf._engine.rowwise import AnyRead, LateRead, Rowwise, Speller
from dnmf._engine.scheduler import Scheduler
from dnmf._types import Array, DaskArray


class Source:
    """An input matrix, as given or transposed, from which any range of rows can be read.

    `edges` has the chunks' boundaries along each axis. `graph` has the tasks that must run for each
    read, and `inputs` the keys of the results that they need and that are held or persisted
    instead.
    """

    def __init__(
        self, A: Any, scheduler: Scheduler, masked_as_nan: bool = False, beside: Any = None
    ) -> None:
        """Analyse A's graph, and have `scheduler` compute the results that its chunks share.

        With `masked_as_nan`, the masked entries of a masked array become NaN instead of being
        refused. `beside` is an array that will be read with this one and may share its tasks, such
        as the weights.
        """
        self._scheduler, self.transposed, self.dtype = scheduler, False, A.dtype
        self._normalize = partial(_blocks.normalize, masked_as_nan=masked_as_nan)
        self.graph: _dask.Graph = {}
        self._keys: dict[tuple[int, ...], _dask.Key] = {}  # by the chunk's index in the user's A
        self._blocks: dict[tuple[int, ...], Any] = {}  # the chunks that are in memory, likewise
        self._notes: dict[_dask.Key, dict[str, Any]] = {}  # each task's Dask annotations
        self._claims_dense, self._token = False, f"dnmf-probe-{uuid.uuid4().hex}"
        self._rowwise: Rowwise | None = None  # if set, `graph` covers only a few rows of chunks
        if _dask.is_array(A):
            chunks = self._adopt(A, beside)
        else:
            self._blocks[0, 0], chunks = self._normalize(A), ((A.shape[0],), (A.shape[1],))
        self.edges = [np.cumsum([0, *sizes]).tolist() for sizes in chunks]
        lazy = (key for index, key in self._keys.items() if index not in self._blocks)
        self.inputs = _dask.needs(self.graph, lazy)
        self._retries = max((notes.get("retries", 0) for notes in self._notes.values()), default=0)
        if self._rowwise:
            self._send_speller(self._rowwise)

    def _adopt(self, A: DaskArray, beside: Any) -> Any:
        """Take over a Dask array's graph and in-memory chunks, and return its chunk sizes.

        If the array does not know its chunk sizes, every chunk is computed once to find them.
        """
        # The graph is not optimized: fused tasks would hide which chunks are in memory already.
        self._rowwise = None if _dask.is_array(beside) else self._as_rowwise(A)
        if self._rowwise:
            few = Rowwise.few(A.numblocks[0])
            graph, self._keys = self._rowwise.tasks(few), self._rowwise.keys(few)
        else:
            graph, keys = _dask.tasks_of(A)
            if (whole := _wrapped_csr(A, graph, keys)) is not None:  # its slices would be copies
                self._blocks[0, 0] = self._normalize(whole)
                return (A.shape[0],), (A.shape[1],)
            self._keys = dict(zip(np.ndindex(A.numblocks), keys, strict=True))
        self._claims_dense = isinstance(_dask.meta_of(A), np.ndarray)
        self._notes = _dask.annotations_of(A)
        graph = tasks.prepared(graph, self._scheduler, self._notes)
        for (i, j), key in self._keys.items():
            node, shape = _dask.unaliased(graph, key), (A.chunks[0][i], A.chunks[1][j])
            if isinstance(node, DataNode) and np.shape(node.value) == shape:
                self._blocks[i, j] = self._normalize(node.value)
        lazy = {key: index[0] for index, key in self._keys.items() if index not in self._blocks}
        graph = _dask.culled(graph, lazy)
        others, wanted = _dask.tasks_of(beside) if _dask.is_array(beside) else ({}, [])
        wanted += [key for own in others.keys() - graph.keys() for key in others[own].dependencies]
        self.graph = sharing.share(graph, lazy, graph.keys() & wanted, self._notes, self._scheduler)
        if not np.isnan(A.shape).any():
            return A.chunks
        shapes = {index: block.shape for index, block in self._blocks.items()}
        found = self._scheduler.compute(self.graph, np.shape, list(lazy))
        shapes |= zip([index for index in self._keys if index not in shapes], found, strict=True)
        down, across = map(range, A.numblocks)
        return [shapes[i, 0][0] for i in down], [shapes[0, j][1] for j in across]

    def _as_rowwise(self, A: DaskArray) -> Rowwise | None:
        """Return A's graph in a form that the workers expand, or None if the driver must do that.

        The workers can do so only if they can make every chunk with no data from the driver.
        """
        # A wide matrix may be transposed later, which `Rowwise` does not support.
        if (rowwise := Rowwise.of(A)) is None or A.shape[0] < A.shape[1]:
            return None
        values = (getattr(task, "value", None) for task in rowwise.pattern.shared.values())
        if any(
            _blocks.is_data(value) and getattr(value, "shape", 0) == A.shape for value in values
        ):
            return None
        few = carried.with_witnesses(rowwise.tasks(Rowwise.few(A.numblocks[0])), True)
        # One task for each of the distinct functions in the listed layers will do.
        listed = {id(t.func): t for layer in rowwise.listed for t in layer.values()}.values()
        if any(getattr(function_of(task), "on_driver", False) for task in listed):
            return None
        unseen = self._scheduler.unseen(tasks.witnesses(chain(few.values(), listed)))
        return None if unseen else rowwise

    def _send_speller(self, rowwise: Rowwise) -> None:
        """Have the scheduler hold the `Speller`, with which workers build any rows' tasks."""
        # A task of a listed layer travels with its own witness, so the speller needs only the rest.
        own = tasks.witnesses(rowwise.own(Rowwise.few(len(self.edges[0]) - 1)).values())
        witnesses = [each for each in tasks.witnesses(self.graph.values()) if each not in own]
        edges, held = list(map(np.array, self.edges)), frozenset(self.inputs)
        speller = Speller(rowwise.pattern, rowwise.name, edges, held, witnesses, self._normalize)
        self._speller = f"dnmf-pattern-{uuid.uuid4().hex}"
        self._scheduler.hold({self._speller: DataNode(self._speller, speller)}, [self._speller])
        self._late_inputs = held | {self._speller}

    @property
    def is_spelled_out(self) -> bool:
        """Whether `graph` has the tasks of all chunks."""
        return self._rowwise is None

    @property
    def shape(self) -> tuple[int, int]:
        return self.edges[0][-1], self.edges[1][-1]

    @cached_property
    def is_plain(self) -> bool:
        """Whether the chunks are made without any code of the user's, and so are safe to reread."""
        loaders = (function_of(task) for task in self.graph.values())
        pairs = zip(loaders, self.graph.values(), strict=True)
        return all(
            f.is_plain if isinstance(f, _blocks.Loader) else tasks.is_dasks_own(task)
            for f, task in pairs
        )

    @property
    def on_driver(self) -> bool:
        """Whether all of the data lies in this process's memory or in its temporary files."""
        loaders = (function_of(task) for task in self.graph.values())
        spooled = any(isinstance(f, _blocks.Loader) and f.on_driver for f in loaders)
        return spooled or not (self.graph or self.inputs)

    def transpose(self) -> None:
        """Present Aᵀ from now on. Chunks that tasks make are transposed as they are read."""
        self.transposed, self._token = True, f"{self._token}-transposed"
        self.edges.reverse()
        self._blocks = {index: _blocks.normalize(block.T) for index, block in self._blocks.items()}

    def filled(self, axis: int) -> list[int]:
        """Return the indices of the nonempty chunks along an axis."""
        return [i for i, (start, stop) in enumerate(pairwise(self.edges[axis])) if start < stop]

    def _piece(self, i: int, j: int, rows: slice | None = None) -> Piece:
        index = (j, i) if self.transposed else (i, j)
        return piece_of(
            self.edges, i, j, rows, index, self._keys.get(index), self._blocks.get(index)
        )

    def read(self, rows: slice, columns: list[int] | None = None) -> AnyRead:
        """Return a recipe for reading these rows, in the given columns of chunks or in all."""
        if self._rowwise is None:
            return self._spelled_read(rows, columns or self.filled(1))
        own = self._rowwise.own(rows_of_chunks(self.edges[0], rows))
        return LateRead(self._speller, self._late_inputs, rows, columns, own)

    def _spelled_read(self, rows: slice, columns: list[int]) -> Read:
        """Return a `Read` that contains all the tasks for these rows and columns of chunks."""
        grid = [
            [self._piece(i, j, rows) for j in columns] for i in rows_of_chunks(self.edges[0], rows)
        ]
        keys = [piece.key for row in grid for piece in row if piece.block is None]
        graph = _dask.culled(self.graph, keys)
        inputs = frozenset(_dask.needs(graph, keys))
        prepare = partial(_transposed, self._normalize) if self.transposed else self._normalize
        return Read(grid, graph, inputs, prepare, self._retries, self._token)

    def share_cut_chunks(self, cuts: Array) -> None:
        """Consider holding the chunks that the bands' boundaries `cuts` run through.

        Two bands need such a chunk, and each would compute it. That is safe for a plain read, but
        the user's code may be costly or random, so in that case `sharing.hold_if_wise` decides.
        """
        if not self.graph or self._rowwise:
            return
        inside = np.setdiff1d(cuts, self.edges[0])
        rows = np.unique(np.searchsorted(self.edges[0], inside) - 1).tolist()
        pieces = [self._piece(i, j) for i in rows for j in self.filled(1)]
        keys = [piece.key for piece in pieces if piece.key in self.graph]
        if keys and not self.is_plain and sharing.hold_if_wise(self.graph, keys, self._scheduler):
            self.inputs.update(keys)
            self.graph = _dask.culled(self.graph, self._keys.values(), stop=self.inputs)
            del self.is_plain  # forget the cached answer, since the remaining graph may be plain

    def sizes(self, dtype: np.dtype[Any]) -> Sizes:
        """Estimate the bytes that the rows will take in memory as `dtype`.

        Chunks in memory are measured, dense ones are sized by their shape, and dnmf's own sparse
        loaders state their sizes. In any other case, up to three chunks are read as a sample.
        """
        rows, columns = self.filled(0), self.filled(1)
        edges = np.array([0, *(self.edges[0][i + 1] for i in rows)])
        if not self.graph and not self.inputs:
            grid = [[self._piece(i, j).block for j in columns] for i in rows]
            if len(rows) == len(columns) == 1 and not isinstance(grid[0][0], np.ndarray):
                marks = np.unique(np.linspace(0, edges[-1], 4096).astype(int))
                stored = grid[0][0].indptr[marks] - grid[0][0].indptr[0]
                return Sizes(marks, _csr_bytes(dtype, stored, marks), 0, True)
            each = [sum(_held_bytes(dtype, block) for block in row) for row in grid]
            return Sizes(edges, np.cumsum([0.0, *each]), 0, True)

        per_entry = float(max(dtype.itemsize, self.dtype.itemsize))
        stated = [function_of(_dask.unaliased(self.graph, key)) for key in self._keys.values()]
        if all(isinstance(loader, _blocks.Loader) for loader in stated):
            if not self._claims_dense:  # such chunks are all of about one size
                chunk = max(loader.chunk_bytes for loader in stated)
                heights, sizes = np.diff(edges), np.full(len(rows), float(chunk * len(columns)))
                sizes[-1] *= min(1, heights[-1] / np.median(heights))  # but the last is a remainder
                return Sizes(edges, np.append(0, np.cumsum(sizes)), chunk, True)
        elif not self._is_surely_dense():
            spread = {(rows[k * (len(rows) - 1) // 2], columns[k * (len(columns) - 1) // 2])
                      for k in range(3)}  # fmt: skip
            per_entry = self._probe(sorted(spread), dtype)
        chunk = per_entry * np.diff(edges).max() * np.diff(self.edges[1]).max()
        exact = per_entry == max(dtype.itemsize, self.dtype.itemsize)
        return Sizes(edges, edges * (per_entry * self.shape[1]), chunk, exact)

    def _probe(self, places: list[tuple[int, int]], dtype: np.dtype[Any]) -> float:
        """Read the chunks at these places, and return the most bytes per entry that any takes.

        The small ones stay held as *probes*, so that the first pass need not read them again.
        """
        scheduler, per_entry = self._scheduler, 0.0
        hosts = scheduler.hosts()
        room, reads = min(host.room for host in hosts), {}
        for i, j in places:
            read = self._spelled_read(slice(*self.edges[0][i : i + 2]), [j])
            reads[read.probe_key(read.grid[0][0])] = read
        # Their sizes are not known yet, so a process must not be made to hold several at once.
        for keys in [list(reads)] if len(hosts) >= len(reads) else ([key] for key in reads):
            scheduler.hold({key: _reading_task(key, reads[key]) for key in keys}, keys)
            sizes = scheduler.compute({}, partial(_held_bytes, dtype), keys)
            for key, size in zip(keys, sizes, strict=True):
                if size <= room / 8 and self.is_spelled_out:
                    scheduler.probes.add(key)
                else:
                    scheduler.release([key])
                entries = math.prod(reads[key].grid[0][0].shape)
                per_entry = max(per_entry, max(size, scheduler.held.get(key, 0)) / entries)
        return per_entry

    def _is_surely_dense(self) -> bool:
        """Return whether all chunks are known to be dense without reading any.

        An array's `meta` can be trusted only if Dask alone makes the chunks.
        """
        values = (task.value for task in self.graph.values() if isinstance(task, DataNode))
        return (
            self._claims_dense
            and not self.inputs
            and self.is_plain
            and not any(
                isinstance(function_of(task), _blocks.Loader) for task in self.graph.values()
            )
            and not any(map(_blocks.is_sparse, values))
        )


def carried_bytes(read: AnyRead) -> int:
    """Return the bytes of data from the driver that go along when a read is sent to a worker."""
    if isinstance(read, LateRead):
        return 0
    pieces = [piece for row in read.grid for piece in row if piece.block is not None]
    size = sum(_blocks.nbytes(p.block) * (p.rows.stop - p.rows.start) // p.shape[0] for p in pieces)
    for task in read.graph.values():
        loader = function_of(task)
        size += sizeof(task.value) if isinstance(task, DataNode) else 0
        size += loader.chunk_bytes if isinstance(loader, _blocks.Loader) and loader.on_driver else 0
    return size


def _transposed(normalize: Any, chunk: Any) -> Any:
    return _blocks.normalize(normalize(chunk).T)


def _held_bytes(dtype: np.dtype[Any], block: Any) -> int:
    """Return the bytes that a block will take once its values are converted to `dtype`."""
    if isinstance(block, np.ndarray):
        return block.size * dtype.itemsize
    return int(_csr_bytes(dtype, block.nnz, block.shape[0]))


def _csr_bytes(dtype: np.dtype[Any], nonzeros: Any, rows: Any) -> Any:
    """Return the size of a CSR matrix with 32-bit column indices and 64-bit row pointers."""
    return nonzeros * (dtype.itemsize + 4.0) + 8 * rows


def _reading_task(key: _dask.Key, read: Read) -> Task:
    """Return a Dask task that performs a read, and depends on the read's inputs."""
    inputs = list(read.inputs)
    return Task(key, partial(_read_by_position, read, inputs), *map(TaskRef, inputs))


def _read_by_position(read: Read, keys: list[_dask.Key], *inputs: Any) -> Any:
    return read(dict(zip(keys, inputs, strict=True)), "the rows that were read for their size")


def _wrapped_csr(A: DaskArray, graph: _dask.Graph, keys: list[_dask.Key]) -> Any:
    """If A is just `da.from_array` of a CSR matrix in memory, return that matrix, else None."""
    if len(graph) != len(keys) + 1 or not all(tasks.is_getter(graph.get(key)) for key in keys):
        return None
    (name,) = graph.keys() - keys
    whole: Any = getattr(graph[name], "value", None)
    if getattr(whole, "format", "") != "csr" or whole.shape != A.shape:
        return None
    cuts = [getattr(graph[key].args[1], "value", None) for key in keys]
    axes = ([slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))] for sizes in A.chunks)
    return whole if cuts == list(product(*axes)) else None
