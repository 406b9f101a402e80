"""A labelled matrix, and the ways in which readers put one together."""

import math
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress, pairwise
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse
from dask.task_spec import Alias, DataNode, Task, TaskRef

from dnmf import _blocks, _dask
from dnmf._compact import expands
from dnmf._engine.batch_factors import Batches
from dnmf._engine.weighting import Weighting
from dnmf._errors import EmptyError
from dnmf._formats import row_table
from dnmf._formats.frequencies import Frequencies
from dnmf._formats.labels import Labels, places_among
from dnmf._formats.row_table import RowTable
from dnmf._storage.witness import Witness, witnessed
from dnmf._types import Array, DaskArray

# The readers cut their input into Dask chunks of about this size, and `dnmf convert` stores a dense
# matrix in such chunks.
CHUNK_BYTES = 24_000_000

Purpose: TypeAlias = Literal["transform", "init", "update"]


@dataclass(frozen=True)
class Features:
    """What a model knows of its columns, so that new input can be read to match them."""

    count: int
    names: Sequence[str] | None = None
    idf: Array | None = None
    text: dict[str, Any] | None = None
    frequencies: Frequencies = field(default_factory=Frequencies)
    weighting: Weighting | None = None
    layer: str | None = None  # of the AnnData or the loom file that it was fitted to
    batches: Batches | None = None
    kept: Sequence[str] = ()  # the names of the columns that it keeps beside its rows


@expands("row_names", "column_names")
@dataclass(frozen=True, eq=False)
class Matrix:
    """A lazy matrix with its labels, as `dnmf.read` returns it and `dnmf.fit` takes it.

    Attributes:
        data: A 2-D Dask array of NumPy or SciPy CSR chunks.
        row_names: One label for each row, or None.
        column_names: One label for each column, or None.
    """

    data: DaskArray
    row_names: list[str] | None = field(default=None, repr=False)
    column_names: list[str] | None = field(default=None, repr=False)
    # For a matrix made from raw text: each word's IDF, or no values at all for plain counts.
    _idf: Array | None = field(default=None, repr=False)
    _text: dict[str, Any] | None = field(default=None, repr=False)  # how it was prepared, as JSON
    _corpus: Any = field(default=None, repr=False)  # the text, to count again for a model
    _frequencies: Any = field(default=None, repr=False)  # of all its terms, not only its columns
    _kept: RowTable | None = field(default=None, repr=False)  # the columns that `keep` named
    # Under `clean`, a column with each row's weight: one over the number of its document's copies.
    _weights: DaskArray | None = field(default=None, repr=False)
    # Unless it is a raw text's TF-IDF: the weighting that made `data`; and the counts, with the
    # name of the `data` that was made from them.
    _weighting: Weighting | None = field(default=None, repr=False)
    _counts: tuple[DaskArray, str] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not _dask.is_array(self.data):
            object.__setattr__(self, "data", from_memory(self.data))
        check_shape(self.data.shape)
        if self._counts and self._counts[1] != self.data.name:  # the user has replaced the values
            vars(self).update(_counts=None, _weighting=None)
        for axis, name in enumerate(("row_names", "column_names")):
            names, length = vars(self)[name], self.data.shape[axis]
            if names is None:
                continue
            if abs(len(names) - length) > 0:  # false for a Dask array's unknown length (NaN)
                raise ValueError(
                    f"There are {len(names)} {name} for {length} {name.split('_')[0]}s. "
                    "Give one label for each."
                )
            if not isinstance(names, Labels):
                object.__setattr__(self, name, list(map(str, names)))

    @property
    def _rows(self) -> Any:
        """`row_names` as they are kept: a list, or `Labels` if there are very many."""
        return vars(self)["row_names"]

    @property
    def _columns(self) -> Any:
        """`column_names` as they are kept."""
        return vars(self)["column_names"]


def check_shape(shape: tuple[Any, ...]) -> None:
    if shape[:1] == (0,):
        raise EmptyError(f"The matrix is empty: its shape is {shape}.")
    if len(shape) != 2:
        remedy = (
            "It is a cube. Reshape it, as in `x.reshape(-1, x.shape[-1])`; or name its dimensions, "
            "as in `xarray.DataArray(x, dims=('y', 'x', 'band'))`, and fit that or its netCDF with "
            "`feature_dim`."
            if len(shape) > 2
            else "Reshape it: a single row is `x.reshape(1, -1)`."
        )
        raise ValueError(
            f"Expected a 2-D matrix with one row for each sample, not shape {shape}. {remedy}"
        )
    if 0 in shape:
        raise ValueError(f"The matrix is empty: its shape is {shape}.")


def check_dense(shape: tuple[Any, ...]) -> None:
    """Refuse a header that would take hours just to plan for."""
    check_shape(shape)
    if int(shape[0]) * int(shape[1]) > 2**45 or shape[1] >= 2**31:
        raise ValueError(
            f"It declares {shape[0]:,} × {shape[1]:,}, which is beyond the limit of 2⁴⁵ entries "
            "and 2³¹ − 1 columns. Check the header."
        )


def check_declared(shape: Sequence[int], entries: int) -> None:
    """Refuse a sparse header whose sizes would make us allocate without bound."""
    # The factors grow with the sides, however few entries there are. So a side longer than
    # `free_length` must be justified by the number of entries.
    free_length, length_per_entry = 2**25, 100
    limit = min(max(free_length, length_per_entry * entries), 2**31 - 1)
    if min(*shape, entries) < 0 or max(shape) > limit or entries > 2**40:
        raise ValueError(
            f"It declares {shape[0]:,} × {shape[1]:,} with {entries:,} entries, which is beyond "
            f"the limit: a side may be {free_length:,} long, or {length_per_entry} times the "
            "entries up to 2³¹ − 1, with at most 2⁴⁰ entries. Check the header."
        )
    check_shape(tuple(shape))


def _new_name() -> str:
    return f"dnmf-read-{uuid.uuid4().hex}"


def _array(
    tasks: Mapping[Any, Callable[[Any], Any]],
    chunks: Any,
    meta: Any,
    parents: _dask.Graph | None = None,
) -> DaskArray:
    name = _new_name()
    nodes = {(name, *index): make((name, *index)) for index, make in tasks.items()}
    return _dask.array_from(nodes | (parents or {}), name, chunks, meta)


def _chunks_of(array: DaskArray) -> tuple[_dask.Graph, dict[tuple[int, ...], _dask.Key]]:
    graph, keys = _dask.tasks_of(array)
    return graph, dict(zip(np.ndindex(array.numblocks), keys, strict=True))


def _meta(dtype: Any, sparse: bool) -> Any:
    _blocks.check_dtype(np.dtype(dtype))
    return scipy.sparse.csr_array((0, 0), dtype=dtype) if sparse else np.empty((0, 0), dtype)


def _normalized(block: Any) -> Any:
    """A mask stays, since the fit decides what it means."""
    return block if isinstance(block, np.ma.MaskedArray) else _blocks.normalize(block)


def from_memory(block: Any) -> DaskArray:
    is_matrix = np.ndim(block) == 2 or _blocks.is_sparse(block)
    block = _normalized(block) if is_matrix else np.asarray(block)
    check_shape(block.shape)
    meta = _meta(block.dtype, not isinstance(block, np.ndarray))
    return _array({(0, 0): lambda key: DataNode(key, block)}, [[n] for n in block.shape], meta)


def from_loader(
    load: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    edges: Sequence[int],
    columns: int,
    dtype: Any,
    *,
    sparse: bool,
    chunk_bytes: int,
    on_driver: bool = False,
    witnesses: Sequence[Witness | None] = (None,),
    shared: Any = None,
) -> DaskArray:
    """Rows `edges[i]` to `edges[i + 1]` are `load(*arguments[i])`, called when they are needed.

    If that opens a path, `witnesses` tell what lies there: one for all chunks, or one for each.
    A `shared` value comes before the arguments in each call, and is sent to each worker only once.
    """
    check_shape((edges[-1], columns))
    loader = _blocks.Loader(load, int(chunk_bytes), on_driver)
    calls = [witnessed(loader, witness, nbytes=loader.chunk_bytes) for witness in witnesses]
    name, inputs = _new_name(), {}
    if shared is not None:
        key = f"{name}-shared"
        inputs[key] = DataNode(key, shared)
        arguments = [(TaskRef(key), *each) for each in arguments]
    graph: Any = _Loads(name, calls, arguments)
    graph = {**graph, **inputs} if inputs else graph
    heights = [int(stop - start) for start, stop in pairwise(edges)]
    return _dask.array_from(graph, name, (heights, [columns]), _meta(dtype, sparse))


@dataclass(frozen=True, eq=False, repr=False)
class _Loads(Mapping[Any, Task]):
    """A task for each row of chunks. It is made when asked for, since there may be a million."""

    name: str
    calls: list[Any]  # one for all rows, or one for each
    arguments: Sequence[tuple[Any, ...]]

    def __len__(self) -> int:
        return len(self.arguments)

    def __iter__(self) -> Iterator[Any]:
        return ((self.name, i, 0) for i in range(len(self)))

    def __getitem__(self, key: Any) -> Task:
        match key:
            case (self.name, row, 0) if 0 <= row < len(self):
                return Task(key, self.calls[row % len(self.calls)], *self.arguments[row])
        raise KeyError(key)


def witnessed_array(array: DaskArray, witness: Witness | None) -> DaskArray:
    """For an array of any dimensions whose chunks another library reads from a path."""
    graph, keys = _chunks_of(array)

    def task(index: tuple[int, ...], key: _dask.Key) -> Any:
        shape = (sizes[i] for sizes, i in zip(array.chunks, index, strict=True))
        size = math.prod(shape) * array.dtype.itemsize
        load = partial(_dask.computed, _dask.culled(graph, [keys[index]]), keys[index])
        return Task(key, witnessed(_blocks.Loader(load, size), witness, nbytes=size))

    return _array(
        {index: partial(task, index) for index in keys}, array.chunks, _dask.meta_of(array)
    )


def from_partitions(
    frame: Any, convert: Callable[[Any], Array], heights: Sequence[int], columns: int, dtype: Any
) -> DaskArray:
    """An optimized Dask DataFrame's values. Its own `to_dask_array` fails under query planning."""
    graph, keys = _dask.graph_of(frame)
    tasks: dict[tuple[int, int], Any] = {
        (i, 0): lambda key, each=each: Task(key, convert, TaskRef(each))
        for i, each in enumerate(keys)
    }
    return _array(tasks, (heights, [columns]), _meta(dtype, False), graph)


def row_edges(rows: int, row_bytes: float, multiple: int = 1) -> list[int]:
    step = max(1, int(CHUNK_BYTES / max(row_bytes, 1)) // multiple) * multiple
    return [*range(0, rows, step), rows]


def _derived(graph: _dask.Graph, parent: _dask.Key, function: Any) -> Callable[[Any], Any]:
    """A task that applies the function to a chunk, and keeps the size that its `Loader` states."""
    node = _dask.unaliased(graph, parent)
    if isinstance(node, DataNode):
        return lambda key: DataNode(key, function(node.value))
    loader = _dask.function_of(node)
    call = replace(loader, load=function) if isinstance(loader, _blocks.Loader) else function
    return lambda key: Task(key, call, TaskRef(parent))


def mapped(
    array: DaskArray, function: Callable[[Any], Any], columns: int, dtype: Any = None
) -> DaskArray:
    """Apply a function to each chunk of whole rows. It keeps their number."""
    graph, keys = _chunks_of(array)
    tasks = {(i, 0): _derived(graph, keys[i, 0], function) for i in range(array.numblocks[0])}
    meta = _meta(dtype or array.dtype, _blocks.is_sparse(_dask.meta_of(array)))
    return _array(tasks, (array.chunks[0], [columns]), meta, graph)


def _pick(rows: Array, columns: Array, block: Any) -> Any:
    block = block if rows.all() else block[np.flatnonzero(rows)]
    return block if columns.all() else block[:, np.flatnonzero(columns)]


def selected(matrix: Matrix, *, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """Keep the rows and columns that are marked True. Nothing is read."""
    array, (graph, keys) = matrix.data, _chunks_of(matrix.data)
    marks = [
        np.ones(n, bool) if m is None else m
        for m, n in zip((rows, columns), array.shape, strict=True)
    ]
    across, down = (
        [(i, part) for i, part in enumerate(np.split(mark, np.cumsum(sizes)[:-1])) if part.any()]
        for mark, sizes in zip(marks[::-1], array.chunks[::-1], strict=True)
    )
    check_shape(tuple(int(mark.sum()) for mark in marks))
    tasks = {
        (new_i, new_j): _derived(graph, keys[i, j], partial(_pick, own_rows, own_columns))
        for new_i, (i, own_rows) in enumerate(down)
        for new_j, (j, own_columns) in enumerate(across)
    }
    chunks = [[int(part.sum()) for _, part in axis] for axis in (down, across)]
    row_names, column_names = (
        names and list(compress(names, mark))
        for names, mark in zip((matrix.row_names, matrix.column_names), marks, strict=True)
    )
    kept = matrix._kept and RowTable.of(matrix._kept.whole().filter(marks[0]))
    data = _array(tasks, chunks, _dask.meta_of(array), graph)
    return Matrix(data, row_names, column_names, _kept=kept)


def _sums(block: Any) -> Array:
    if isinstance(block, np.ndarray):
        return np.nansum(block, axis=0, dtype=float)[None]
    return np.asarray(block.sum(axis=0, dtype=float)).reshape(1, -1)


def column_sums(array: DaskArray) -> Array:
    """Read the array now, in this process unless a cluster holds it."""
    graph, keys = _chunks_of(array)
    tasks = {(i, j): _derived(graph, key, _sums) for (i, j), key in keys.items()}
    sums = _array(tasks, ([1] * array.numblocks[0], array.chunks[1]), _meta(float, False), graph)
    return computed(sums).sum(axis=0)


def computed(array: DaskArray) -> Any:
    """A small array. If our readers made it, that is done here, where its files are known to be."""
    ours = all(str(key[0]).startswith("dnmf-read") for key in _chunks_of(array)[0])
    return array.compute(**({"scheduler": "threads"} if ours else {}))


def _flip(block: Any) -> Any:
    return _normalized(_normalized(block).T)


def transposed_array(array: DaskArray) -> DaskArray:
    """Unlike `array.T`, this takes sparse chunks."""
    graph, keys = _chunks_of(array)
    tasks = {(j, i): _derived(graph, key, _flip) for (i, j), key in keys.items()}
    return _array(tasks, array.chunks[::-1], _dask.meta_of(array), graph)


def transposed(matrix: Matrix) -> Matrix:
    if matrix._kept or matrix._weights is not None:
        raise ValueError(
            "`keep` and `clean` are for the rows, which `transpose` would make columns."
        )
    return Matrix(transposed_array(matrix.data), matrix.column_names, matrix.row_names)


def _band(dtype: Any, sparse: bool, columns: Any, *blocks: Any) -> Any:
    band = _blocks.join([list(map(_blocks.normalize, blocks))]).astype(dtype, copy=False)
    band = scipy.sparse.csr_array(band) if sparse else band
    return band if columns is None else band[:, columns]


def stacked(shards: dict[str, Matrix]) -> Matrix:
    """The shards' rows, one shard after the other. Labelled columns may differ in order."""
    first_name, first = next(iter(shards.items()))
    arrays = [shard.data for shard in shards.values()]
    dtype = np.result_type(*(array.dtype for array in arrays))
    sparse = any(_blocks.is_sparse(_dask.meta_of(array)) for array in arrays)
    tasks: dict[tuple[int, int], Any] = {}
    parents: _dask.Graph = {}
    for name, shard in shards.items():
        array, columns = shard.data, _column_order(shard, first, f"{name} and {first_name}")
        same = array.dtype == dtype and _blocks.is_sparse(_dask.meta_of(array)) == sparse
        graph, keys = _chunks_of(array)
        parents |= graph
        for i in range(array.numblocks[0]):
            refs = [TaskRef(keys[i, j]) for j in range(array.numblocks[1])]
            if same and columns is None and len(refs) == 1:
                tasks[len(tasks), 0] = lambda key, ref=refs[0]: Alias(key, ref.key)
            else:
                arguments = (dtype, sparse, columns, *refs)
                tasks[len(tasks), 0] = lambda key, each=arguments: Task(key, _band, *each)
    chunks = [height for array in arrays for height in array.chunks[0]], [first.data.shape[1]]
    row_names = None
    if all(shard.row_names for shard in shards.values()):
        row_names = [name for shard in shards.values() for name in shard.row_names or ()]
    data, kept, weights = _array(tasks, chunks, _meta(dtype, sparse), parents), None, None
    if all(shard._kept for shard in shards.values()):
        kept = RowTable.of(row_table.joined([s._kept.whole() for s in shards.values() if s._kept]))
    if any(shard._weights is not None for shard in shards.values()):
        weights = stacked({name: Matrix(_weights_of(s)) for name, s in shards.items()}).data
    return Matrix(data, row_names, first.column_names, _kept=kept, _weights=weights)


def _weights_of(matrix: Matrix) -> Any:
    own = matrix._weights
    return np.ones((matrix.data.shape[0], 1), np.float32) if own is None else own


def _column_order(shard: Matrix, first: Matrix, both: str) -> Any:
    names, wanted = shard.column_names, first.column_names
    if shard.data.shape[1] == first.data.shape[1]:
        if names == wanted:
            return None
        if names and wanted and sorted(names) == sorted(wanted):
            return places_among(names, wanted)
    raise ValueError(
        f"The shards {both} do not have the same columns ({shard.data.shape[1]} and "
        f"{first.data.shape[1]}, {'with other labels' if names != wanted else 'unlabelled'}). "
        "Narrow the pattern, or give each the same header."
    )
