"""Hᵀ, or any other matrix with a row for each column of A, in memory or on disk.

A `Factor` is either one array in memory (`Whole`), or *blocks* of consecutive rows that are stored
without their zeros, mostly on disk (`Blocks`). Methods, losses and read-outs use what the two have
in common, and only the engine chooses between them.

A factor never changes. A *step*, which is a function of some rows, makes a new factor from old
ones; see `Blocking.make`. A *panel* is a run of A's rows in memory.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
import psutil

from dnmf._engine.block import ONE_BLOCK, Block, BlockOfSum, Call, Step, taken, touching
from dnmf._engine.deferred import Deferred
from dnmf._engine.packed import Entries, Packed
from dnmf._engine.panels import DensePanel, Panel
from dnmf._kernels.elementwise import column_squares, column_sums
from dnmf._kernels.workspace import Workspace
from dnmf._storage.scratch import Scratch
from dnmf._threads import added, in_order, over_slabs, parallel_gram
from dnmf._types import Array

BLOCK_BYTES = 2**25  # the most bytes that a block may take as a dense array


def block_height(row_bytes: int, most_bytes: float = math.inf) -> int:
    """Return how many rows a block may have, if it is to take at most `most_bytes` when dense.

    The number is a power of two, so that a bit shift finds a row's block.
    """
    return 2 ** int(math.log2(max(min(most_bytes, BLOCK_BYTES) / row_bytes, 1)))


class Blocking(NamedTuple):
    """How the factors of one problem are cut into blocks."""

    rows: int  # the rows of a factor, which are as many as the columns of A
    dtype: np.dtype[Any]
    height: int = ONE_BLOCK  # the rows of each block but the last

    @classmethod
    def at_rest(cls, shape: tuple[int, int], dtype: np.dtype[Any]) -> "Blocking":
        """Return the blocking for a factor that no engine works on, such as a loaded model's.

        No memory limit is known then, so the factor stays whole unless it fills over eight blocks.
        """
        height = block_height(shape[1] * dtype.itemsize)
        return cls(shape[0], dtype, height if shape[0] > 8 * height else ONE_BLOCK)

    @property
    def is_whole(self) -> bool:
        return self.rows <= self.height

    @property
    def cut_at(self) -> int | None:
        """The height of a block, or None if no factor is cut, however many rows it has."""
        return None if self.height == ONE_BLOCK else self.height

    @property
    def numbers(self) -> range:
        """The indices of the blocks."""
        return range(-(-self.rows // self.height))

    def rows_of(self, number: int) -> slice:
        return slice(number * self.height, min((number + 1) * self.height, self.rows))

    def make(self, width: int, step: Step, *inputs: Any) -> tuple["Factor", Any]:
        """Return a new factor of `width` columns that `step` fills, and the sum of its results.

        The step is called as `step(rows, out, *inputs)` for slices of the rows, with those rows of
        the new factor and of each input. An input is a factor, an array, a sum from the last pass,
        or None. The step may run in another process, so it must pickle, and must change only `out`.
        """
        if self.is_whole:
            out, total = Call(0, slice(0, self.rows), width, self.dtype, step, inputs).filled()
            return Whole(out), total
        # The new factor may keep one dense block's worth of bytes in memory. The rest goes to disk.
        scratch, total = Scratch.shared(self.height * width * self.dtype.itemsize), None
        blocks = [Block(scratch) for _ in self.numbers]

        def call(number: int) -> Call:
            parts = [self.block_of(each, number) for each in inputs]
            own = Call(number, self.rows_of(number), width, self.dtype, step, parts)
            blocks[number].recipe = own if all(map(self._workers_have, inputs)) else None
            return own

        # The step runs where its deferred sums lie. With none, it runs on this process's threads.
        if remote := [x.by_blocks for x in inputs if isinstance(x, Deferred) and x.by_blocks]:
            results = remote[0](zip(map(call, self.numbers), blocks, strict=True))
        else:
            results = in_order(lambda number: call(number)(), self.numbers)
        for block, (rows, own_total) in zip(blocks, results, strict=True):
            block.fill(rows)
            total = added(total, own_total)
        return Blocks(tuple(blocks), self, np.ones(width, self.dtype)), total

    def sum(self, step: Step, *inputs: Any) -> Any:
        """Return the sum of `step(rows, *inputs)` over slices of the rows; see `make`."""
        return self.make(0, partial(_without_out, step), *inputs)[1]

    def of(self, X: Any, numbers: Array | None = None, scale: Array | None = None) -> "Factor":
        """Return X, an array or a factor, as a factor with this blocking.

        With `numbers`, row i of the result is row `numbers[i]` of X, or zeros if that number is −1.
        With `scale`, row i is multiplied by `scale[i]`.
        """
        if numbers is None and scale is None and isinstance(X, Factor) and X.is_cut_as(self):
            return X
        source = X if numbers is None else _Picked(X, numbers)
        return self.make(X.shape[1], _copy, source, scale)[0]

    def of_sum(self, total: Any, width: int) -> "Factor":
        """Return a sum from the last pass as a factor, which stays valid after further passes."""
        return Whole(total) if self.is_whole else self.make(width, _copy, total, None)[0]

    def _workers_have(self, x: Any) -> bool:
        """Return whether a worker can get this input without being sent a dense matrix.

        Workers keep copies of blocks, and a vector is small enough to send.
        """
        is_blocks = isinstance(x, Blocks) and x.blocking.height == self.height
        return is_blocks or x is None or (isinstance(x, np.ndarray) and x.ndim == 1)

    def block_of(self, x: Any, number: int) -> Any:
        """Return one block of an input, in a form that is small enough to send to a worker."""
        rows = self.rows_of(number)
        if isinstance(x, Deferred):
            return BlockOfSum(x.slot, x.block(number, rows))
        if isinstance(x, Blocks) and self._workers_have(x):
            own = x.blocking._replace(rows=rows.stop - rows.start)
            return Blocks((x.parts[number],), own, x.scale)
        return None if x is None else x[rows]


class Tile(NamedTuple):
    """A part of a panel, and the rows of a factor that go with its columns.

    A tile of a dense panel has some of its columns. One of a sparse panel has some of its rows,
    with only the columns that these touch.
    """

    rows: slice
    A: Panel
    factor: "Whole"


class Factor(ABC):
    """An immutable matrix with a row for each column of A, such as Hᵀ."""

    blocking: Blocking
    shape: tuple[int, int]

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The bytes that the factor takes in memory, without any that are on disk."""

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.blocking.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        """Return True, so that a test for a missing factor does not depend on `__len__`."""
        return True

    def map(self, step: Step, *inputs: Any) -> tuple["Factor", Any]:
        """Return a copy of this factor that `step` has changed, and the sum of its results.

        This is `Blocking.make`, with `out` holding this factor's rows when the step begins.
        """
        return self.blocking.make(self.shape[1], partial(_on_copy, step), self, *inputs)

    def sum(self, step: Step, *inputs: Any) -> Any:
        """Return the sum of `step(rows, X, *inputs)`, where X is those rows of this factor."""
        return self.blocking.sum(step, self, *inputs)

    def times(self, small: Array) -> "Factor":
        """Return this factor times a small matrix."""
        step = partial(_multiply, small.astype(self.dtype))
        return self.blocking.make(small.shape[1], step, self)[0]

    def overlaps(self, other: "Factor") -> Array:
        """Return the inner products of this factor's columns with the other's."""
        return self.sum(_overlaps, other)

    @abstractmethod
    def is_cut_as(self, blocking: Blocking) -> bool:
        """Return whether this factor has the layout and dtype of `blocking`, so needs no copy."""

    @abstractmethod
    def __getitem__(self, rows: slice | Array) -> Array:
        """Return these rows, which must not be written to."""

    @abstractmethod
    def blocks(self) -> Iterator[tuple[int, Array]]:
        """Yield the number of each block's first row, and the block as a dense array."""

    @abstractmethod
    def scaled(self, scale: Array) -> "Factor":
        """Return this factor with each column multiplied by its entry of `scale`."""

    @property
    @abstractmethod
    def precise(self) -> "Factor":
        """This factor in float64."""

    @property
    @abstractmethod
    def gram(self) -> Array:
        """The Gram matrix of its columns, computed in float64."""

    @property
    @abstractmethod
    def sums(self) -> Array:
        """The sum of each column."""

    @property
    @abstractmethod
    def squares(self) -> Array:
        """The sum of each column's squares."""

    @abstractmethod
    def tiles(self, A: Panel, workspace: Workspace) -> Iterator[Tile]:
        """Cut a panel into tiles that each need few rows of this factor.

        A tile is valid only until the next one is yielded, since they share a buffer.
        """

    @abstractmethod
    def product(self, A: Panel, workspace: Workspace | None = None) -> Array:
        """Return A times this factor. With a workspace, the next product may overwrite it."""

    @abstractmethod
    def summed(self, A: Panel, of_tile: Callable[[Panel, "Whole"], Array]) -> Array:
        """Return a result with a row for each row of A, from `of_tile(panel, factor)` of each tile.

        The function must be a sum over A's columns, as a product is. The results for a dense
        panel's tiles are added, and those for a sparse panel's are stacked.
        """

    @abstractmethod
    def fitted(self, A: Panel, W: Array) -> Array:
        """Return WH at the stored entries of A, in the shape of its values."""

    @abstractmethod
    def as_H(self) -> Any:
        """Return H as a model keeps it: an r × n array, or this factor if it is in blocks."""


class Whole(Factor):
    """A factor that is one array in memory."""

    def __init__(self, array: Array, source: tuple["Whole", Array] | None = None) -> None:
        """If `array` is another factor with scaled columns, `source` is that factor and scale."""
        self.array, self.shape, self._source = array, array.shape, source
        self.blocking, self._made = Blocking(len(array), array.dtype), dict[Any, Any]()

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out the results of `once`, since they may be laid out for this processor.

        A scaled factor is pickled as its source, so a job that holds H at two scales sends it once.
        """
        return (Whole.scaled, self._source) if self._source else (Whole, (self.array,))

    @property
    def nbytes(self) -> int:
        return self.array.nbytes

    def once(self, function: Callable[[Array], Any]) -> Any:
        """Return `function(array)`, which is computed on the first call and then remembered."""
        if function not in self._made:
            self._made[function] = function(self.array)
        return self._made[function]

    def is_cut_as(self, blocking: Blocking) -> bool:
        return blocking.is_whole and self.dtype == blocking.dtype and self.array.flags.carray

    def __getitem__(self, rows: slice | Array) -> Array:
        return self.array[rows]

    def blocks(self) -> Iterator[tuple[int, Array]]:
        yield 0, self.array

    def scaled(self, scale: Array) -> "Factor":
        return Whole(self.array * scale.astype(self.dtype), None if self._source else (self, scale))

    @property
    def precise(self) -> "Factor":
        return self if self.dtype == np.float64 else self.once(_in_float64)

    @cached_property
    def gram(self) -> Array:
        return parallel_gram(self.array, np.float64)

    @cached_property
    def sums(self) -> Array:
        return over_slabs(lambda rows: column_sums(self.array[rows]), self.shape)

    @cached_property
    def squares(self) -> Array:
        return over_slabs(lambda rows: column_squares(self.array[rows]), self.shape)

    def tiles(self, A: Panel, workspace: Workspace) -> Iterator[Tile]:
        yield Tile(slice(0, A.shape[0]), A, self)

    def product(self, A: Panel, workspace: Workspace | None = None) -> Array:
        return A.times(self.array, workspace)

    def summed(self, A: Panel, of_tile: Callable[[Panel, "Whole"], Array]) -> Array:
        return of_tile(A, self)

    def fitted(self, A: Panel, W: Array) -> Array:
        return A.fitted(W, self.array)

    def as_H(self) -> Array:
        if self.array.T.flags.c_contiguous:
            return self.array.T
        H = np.empty(self.shape[::-1], self.dtype)
        over_slabs(lambda rows: np.copyto(H[:, rows], self.array[rows].T), self.shape)
        return H


@dataclass(frozen=True, eq=False)
class Blocks(Factor):
    """A factor that is cut into blocks of rows, of which only one need be in memory."""

    parts: tuple[Block, ...]
    blocking: Blocking
    scale: Array  # each column's stored values are multiplied by this when they are read
    # The Gram matrix and the column sums of the unscaled values, once they have been computed.
    # Scaled copies of this factor share the dict.
    _moments: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def from_packed(cls, parts: Iterable[Packed], height: int, width: int) -> "Blocks":
        """Store packed rows as a factor's blocks. All parts but the last have `height` rows."""
        scratch, blocks, rows = Scratch.shared(BLOCK_BYTES), [], 0
        for part in parts:
            blocks.append(Block(scratch).fill(part))
            rows, dtype = rows + len(part.counts), part.values.dtype
        return cls(tuple(blocks), Blocking(rows, dtype, height), np.ones(width, dtype))

    @property
    def shape(self) -> tuple[int, int]:  # type: ignore[override]
        return self.blocking.rows, len(self.scale)

    @property
    def nbytes(self) -> int:
        return sum(block.stash.nbytes for block in self.parts)

    def packed(self) -> Iterator[Packed]:
        """Yield each block's packed rows with the scale applied, as saved files hold them."""
        for rows in (Packed(*block.stash.get()) for block in self.parts):
            yield rows._replace(values=rows.values * self.scale[rows.components])

    def is_cut_as(self, blocking: Blocking) -> bool:
        return self.blocking == blocking

    def __getitem__(self, rows: slice | Array) -> Array:
        numbers = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        if len(self.parts) == 1:
            return self.parts[0].packed().unpacked(np.asarray(numbers), self.scale)
        rising, order = np.unique(np.asarray(numbers, np.int64), return_inverse=True)
        return taken(self.parts, self.blocking.height, rising).unpacked(order, self.scale)

    def blocks(self) -> Iterator[tuple[int, Array]]:
        for number, block in enumerate(self.parts):
            rows = self.blocking.rows_of(number)
            yield rows.start, block.packed().unpacked(np.arange(rows.stop - rows.start), self.scale)

    def scaled(self, scale: Array) -> "Factor":
        return replace(self, scale=(self.scale * scale).astype(self.dtype))

    @property
    def precise(self) -> "Factor":
        float64 = np.dtype(np.float64)
        return replace(
            self, blocking=self.blocking._replace(dtype=float64), scale=self.scale.astype(float64)
        )

    def _moment(self, name: str, step: Step) -> Array:
        """Return the sum of `step` over the unscaled values, which is computed only once."""
        if name not in self._moments:
            self._moments[name] = replace(self, scale=np.ones_like(self.scale)).sum(step)
        return self._moments[name]

    @property
    def gram(self) -> Array:
        scale = self.scale.astype(np.float64)
        return self._moment("gram", _gram) * np.outer(scale, scale)

    @property
    def sums(self) -> Array:
        return self._moment("sums", _sums) * self.scale

    @property
    def squares(self) -> Array:
        return self.gram.diagonal()

    def tiles(self, A: Panel, workspace: Workspace) -> Iterator[Tile]:
        if isinstance(A, DensePanel):
            for first, X in self.blocks():
                yield Tile(slice(0, A.shape[0]), A.columns(slice(first, first + len(X))), Whole(X))
            return
        for rows, part, packed, numbers in touching(A, self.parts, self.blocking.height):
            X = workspace.empty("tile", (len(numbers), self.shape[1]), self.dtype)
            yield Tile(rows, part, Whole(packed.unpacked(numbers, self.scale, X)))

    def product(self, A: Panel, workspace: Workspace | None = None) -> Array:
        if isinstance(A, DensePanel):
            return self.summed(A, lambda part, X: X.product(part))
        entries, total = Entries.of(A, self.blocking.height), np.zeros((A.shape[0], self.shape[1]))
        for number, block in enumerate(self.parts):
            rows, columns, values = entries.of_block(number)
            if len(values):
                block.packed().add_products(rows, columns, values, total)
        return np.multiply(total, self.scale, dtype=self.dtype)

    def summed(self, A: Panel, of_tile: Callable[[Panel, Whole], Array]) -> Array:
        parts = (of_tile(tile.A, tile.factor).copy() for tile in self.tiles(A, Workspace()))
        return reduce(np.add, parts) if isinstance(A, DensePanel) else np.vstack(list(parts))

    def fitted(self, A: Panel, W: Array) -> Array:
        tiles = self.tiles(A, Workspace())
        return np.hstack([tile.factor.fitted(tile.A, W[tile.rows]) for tile in tiles])

    def as_H(self) -> "Blocks":
        return self

    def expanded(self) -> Array:
        """Return the array H, for a user who asks a model for it."""
        if (size := math.prod(self.shape) * self.dtype.itemsize) > psutil.virtual_memory().total:
            raise MemoryError(
                f"All of H takes {size / 1e9:.3g} GB, more than this machine has. `top_features`, "
                "`transform`, `update`, `report`, `save` and `dnmf export` work without it."
            )
        H = np.empty(self.shape[::-1], self.dtype)
        for first, block in self.blocks():
            H[:, first : first + len(block)] = block.T
        return H


def joined(parts: Sequence[Array]) -> Array:
    """Put the results for a sparse panel's tiles one after another. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class _Picked:
    """A lazy view of the rows of X with these numbers. The number −1 gives a row of zeros."""

    def __init__(self, X: Any, numbers: Array) -> None:
        self._X, self._numbers, self.shape = X, numbers, (len(numbers), X.shape[1])

    def __getitem__(self, rows: slice) -> Array:
        numbers = self._numbers[rows]
        out = np.zeros((len(numbers), self.shape[1]), self._X.dtype)
        out[numbers >= 0] = self._X[numbers[numbers >= 0]]
        return out


def _copy(rows: slice, out: Array, X: Array, scale: Array | None) -> None:
    out[:] = X if scale is None else X * scale[:, None]


def _on_copy(step: Step, rows: slice, out: Array, X: Array, *inputs: Any) -> Any:
    out[:] = X
    return step(rows, out, *inputs)


def _without_out(step: Step, rows: slice, out: Array, *inputs: Any) -> Any:
    return step(rows, *inputs)


def _multiply(small: Array, rows: slice, out: Array, X: Array) -> None:
    np.matmul(X, small, out=out)


def _overlaps(rows: slice, X: Array, Y: Array) -> Array:
    return X.T.astype(np.float64) @ Y


def _gram(rows: slice, X: Array) -> Array:
    X = X.astype(np.float64, copy=False)
    return X.T @ X


def _sums(rows: slice, X: Array) -> Array:
    return column_sums(X)


def _in_float64(X: Array) -> Whole:
    return Whole(X.astype(np.float64))
