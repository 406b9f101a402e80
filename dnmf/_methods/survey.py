"""The first pass over A, which refuses bad values and collects the statistics that a fit needs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf import _blocks
from dnmf._engine.factor import Blocking
from dnmf._engine.panels import Panel, SparsePanel, product_cost
from dnmf._engine.partitions import Job, Work
from dnmf._engine.reading import inspect
from dnmf._kernels.elementwise import inner
from dnmf._kernels.survey import unordered
from dnmf._types import Array

# A repair restarts a component at one of the heaviest rows or worst columns. Some of those may not
# be independent of the other components, so there are this many beyond one for each.
SPARE_PLACES = 8


def heavy_rows(r: int, blocking: Blocking, are_dense: bool) -> int:
    """Return how many of the heaviest rows a survey should bring to the driver.

    If H is in blocks, r dense rows would be as large as H, so they may take only one block's room.
    """
    fitting = max(blocking.height * r // blocking.rows, 1)
    return fitting if are_dense and not blocking.is_whole else r + SPARE_PLACES


@dataclass(frozen=True)
class Heaviest:
    """The rows of A with the largest norms, in the order that they have in A."""

    count: int  # how many rows are wanted
    rows: Array  # their indices in A
    squares: Array  # their squared norms
    blocks: list[Any]  # their values, in NumPy or CSR blocks

    @staticmethod
    def choose(squares: Array, count: int) -> Array:
        """Return the sorted indices of the `count` largest squares. Ties go to the earliest."""
        near = np.arange(len(squares))
        if len(squares) > count:
            near = np.flatnonzero(squares >= np.partition(squares, -count)[-count])
        return np.sort(near[np.argsort(-squares[near], kind="stable")[:count]])

    def __add__(self, below: "Heaviest") -> "Heaviest":
        """Return these rows together with those of later panels.

        The result may hold up to twice `count` rows, so that they are not copied for each panel.
        """
        rows, squares = np.append(self.rows, below.rows), np.append(self.squares, below.squares)
        both = Heaviest(self.count, rows, squares, self.blocks + below.blocks)
        return both.pruned() if len(rows) > 2 * self.count else both

    def pruned(self) -> "Heaviest":
        kept = self.choose(self.squares, self.count)
        return Heaviest(self.count, self.rows[kept], self.squares[kept], [self.block[kept]])

    @property
    def block(self) -> Any:
        return _blocks.join([[block] for block in self.blocks])

    def dense(self, places: Any) -> Array:
        return _blocks.dense(self.block[places])


class Survey(NamedTuple):
    """The statistics of A. If its entries have weights, the sums are weighted."""

    rows: int
    total: float  # the sum of all entries
    nonzeros: int
    column_squares: Array
    heaviest: Heaviest
    hash: int  # of every value and weight, if it was asked for
    observed: int  # the number of entries that are not missing
    weight: float  # the sum of their weights
    uneven: int  # the number of weights other than 0 and 1
    unobserved_rows: int
    observed_columns: Array | None  # the sum of each column's weights, if there are weights
    stored_gaps: int = 0  # entries that a sparse panel lists but the mask hides, for a warning
    marks: Any = 0  # the hashes behind `batch`, if they were asked for
    tiny: int = 0  # the number of positive values below `Surveying.tiny`
    empty_rows: int = 0  # rows with nothing but zeros and gaps

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.column_squares)

    @property
    def squares(self) -> float:
        """‖A‖²"""
        return float(self.column_squares.sum())

    @property
    def mean(self) -> float:
        """The mean of the entries. If negative ones cancel it, a size that the others may have."""
        return self.total / self.weight if self.total > 0 else (self.squares / self.weight) ** 0.5

    @property
    def cost(self) -> int:
        """The cost of a product with A, in dense entries. It is the same however A is stored."""
        return product_cost(self.rows * len(self.column_squares), self.nonzeros)

    @property
    def fingerprint(self) -> str:
        return f"{self.hash % 2**64:016x}"

    @property
    def batch(self) -> str | None:
        """A fingerprint that ignores the order of the rows, so `update` knows a repeated batch."""
        found = unordered(self.marks) if isinstance(self.marks, np.ndarray) else self.marks
        return f"{found % 2**64:016x}" if found else None

    @property
    def is_evenly_observed(self) -> bool:
        return self.observed == self.rows * len(self.column_squares) and not self.uneven


def _hash(work: Work, mirrored: bool = False) -> int:
    """Return a panel's term of the hash of A's values and weights, or of Aᵀ's if `mirrored`.

    The sum of these terms does not depend on how A is cut or stored.
    """
    A, first = work.A, work.rows.start
    of_weights = 0 if A.weights is None else A.of_weights().hash(first, mirrored)
    return A.hash(first, mirrored) + 3 * of_weights


def _marks(work: Work, transposed: bool) -> Any:
    """Return a panel's term of `Survey.marks`, from a hash of each of the user's rows.

    A panel of Aᵀ has only a part of each such row, so it returns an array of partial hashes.
    """
    A, first = work.A, work.rows.start
    marks = np.zeros(A.shape[transposed], np.uint64)
    if A.weights is not None:
        A.of_weights().mark(first, transposed, marks)
        marks *= np.uint64(3)
    A.mark(first, transposed, marks)
    return marks if transposed else unordered(marks)


class OrderedHashes:
    """A job that computes `Survey.hash` for both A and Aᵀ.

    Models saved by dnmf 0.2 know their batches by these hashes, so an update must check them too.
    """

    name = "hash"

    def __call__(self, work: Work) -> tuple[int, int]:
        return _hash(work), _hash(work, mirrored=True)


@dataclass(frozen=True)
class Take:
    """A job that brings each panel to the driver, or a part of it."""

    part: Callable[[Panel], Any] | None = None
    name = "take-rows"

    def __call__(self, work: Work) -> list[Any]:
        return [self.part(work.A) if self.part else work.A]


@dataclass(frozen=True)
class Fingerprint:
    """A job that runs another and also computes `Survey.hash`, to check a resumed fit's input."""

    job: Job[Any]
    transposed: bool
    signed: bool  # whether negative values are allowed

    @property
    def name(self) -> str:
        return self.job.name

    def __call__(self, work: Work) -> tuple[Any, int]:
        inspect(work.A, work.rows.start, self.transposed, signed=self.signed)
        return self.job(work), _hash(work)


@dataclass(frozen=True)
class Surveying:
    """The job of the first pass."""

    heavy_rows: int  # how many of the heaviest rows to bring to the driver
    tiny: float = 0.0  # positive values below this are counted, as a sign that float32 will not do
    fingerprint: bool = False  # whether to compute `Survey.hash`
    transposed: bool = False  # whether the panels hold rows of Aᵀ
    marks: bool = False  # whether to compute `Survey.marks`
    signed: bool = False  # whether negative values are allowed
    name = "survey"

    def __call__(self, work: Work) -> Survey:
        A, first = work.A, work.rows.start
        row_squares, column_squares, total, nonzeros = inspect(
            A, first, self.transposed, signed=self.signed
        )
        observed, uneven, unobserved, columns = A.shape[0] * A.shape[1], 0, 0, None
        weight = float(observed)
        if A.weights is not None:
            by_row, columns, weight, observed = inspect(A.of_weights(), first)
            uneven, unobserved = observed - int((A.weights == 1).sum()), int((by_row == 0).sum())
            roots = np.sqrt(A.weights)
            columns = inspect(replace(A, values=roots), first)[1] if uneven else columns
            weighed = replace(A, values=A.values * roots)
            row_squares, column_squares, _, _ = inspect(weighed, first, signed=True)
            total = inner(A.values, A.weights)
        if A.row_scale is not None:
            unobserved = int((A.row_scale == 0).sum())
        # Only the rows that outweigh those of the partition's earlier panels are copied.
        count, earlier = self.heavy_rows, work.workspace.own(self, lambda: [np.empty(0)])
        squares = np.append(earlier[0], row_squares)
        chosen = Heaviest.choose(squares, count)
        rows, earlier[0] = chosen[chosen >= len(earlier[0])] - len(earlier[0]), squares[chosen]
        return Survey(
            rows=A.shape[0],
            total=total,
            nonzeros=nonzeros,
            column_squares=column_squares,
            heaviest=Heaviest(count, first + rows, row_squares[rows], [A[rows].block()]),
            hash=_hash(work) if self.fingerprint else 0,
            observed=int(observed),
            weight=weight,
            uneven=int(uneven),
            unobserved_rows=int(unobserved),
            observed_columns=columns,
            stored_gaps=max(A.values.size - int(observed), 0) * isinstance(A, SparsePanel),
            marks=_marks(work, self.transposed) if self.marks else 0,
            tiny=int(((A.values > 0) & (A.values < self.tiny)).sum()) if self.tiny else 0,
            empty_rows=len(row_squares) - int(np.count_nonzero(row_squares)),
        )
