"""The first pass: refuse bad values, and learn all that a fit needs to know of A."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dnmf import _blocks
from dnmf._engine.panels import Panel, SparsePanel, product_cost
from dnmf._engine.partitions import Job, Work
from dnmf._engine.reading import inspect
from dnmf._kernels.elementwise import inner
from dnmf._kernels.survey import unordered
from dnmf._types import Array

SPARE_PLACES = 8  # for the repair's unit vectors, beyond one for each component


@dataclass(frozen=True)
class Heaviest:
    """The rows of A with the largest norms, in their own order."""

    count: int
    rows: Array
    squares: Array
    blocks: list[Any]  # NumPy or CSR

    @staticmethod
    def choose(squares: Array, count: int) -> Array:
        near = np.arange(len(squares))
        if len(squares) > count:
            near = np.flatnonzero(squares >= np.partition(squares, -count)[-count])
        return np.sort(near[np.argsort(-squares[near], kind="stable")[:count]])

    def __add__(self, below: "Heaviest") -> "Heaviest":
        """It may hold more than `count` rows, so that they are not copied again for each panel."""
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
    """Sums are weighted, where there are weights."""

    rows: int
    total: float
    nonzeros: int
    column_squares: Array
    heaviest: Heaviest
    hash: int  # of every value and weight, if it was asked for
    observed: int  # the number of entries that are not missing
    weight: float  # the sum of their weights
    uneven: int  # the number of weights other than 0 and 1
    unobserved_rows: int
    observed_columns: Array | None  # the sum of each one's weights
    stored_gaps: int = 0  # entries of weight 0 in a sparse panel
    marks: Any = 0  # as `_marks` gives them, if they were asked for
    tiny: int = 0  # the number of positive values below `Surveying.tiny`

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, len(self.column_squares)

    @property
    def squares(self) -> float:
        """‖A‖²"""
        return float(self.column_squares.sum())

    @property
    def cost(self) -> int:
        """Of a product with A, in dense entries. It is the same however A is stored."""
        return product_cost(self.rows * len(self.column_squares), self.nonzeros)

    @property
    def fingerprint(self) -> str:
        return f"{self.hash % 2**64:016x}"

    @property
    def batch(self) -> str | None:
        """A fingerprint that is the same for any order of the rows."""
        found = unordered(self.marks) if isinstance(self.marks, np.ndarray) else self.marks
        return f"{found % 2**64:016x}" if found else None

    @property
    def is_evenly_observed(self) -> bool:
        return self.observed == self.rows * len(self.column_squares) and not self.uneven


def _hash(work: Work, mirrored: bool = False) -> int:
    """Of the values and weights, however they are cut or stored."""
    A, first = work.A, work.rows.start
    of_weights = 0 if A.weights is None else A.of_weights().hash(first, mirrored)
    return A.hash(first, mirrored) + 3 * of_weights


def _marks(work: Work, transposed: bool) -> Any:
    """A term of `Survey.batch`. A panel of Aᵀ has only a part of each row, so it gives an array."""
    A, first = work.A, work.rows.start
    marks = np.zeros(A.shape[transposed], np.uint64)
    if A.weights is not None:
        A.of_weights().mark(first, transposed, marks)
        marks *= np.uint64(3)
    A.mark(first, transposed, marks)
    return marks if transposed else unordered(marks)


class OrderedHashes:
    """A job whose totals are the hashes that surveys of A and of Aᵀ find."""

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
    """Runs another job, and also hashes A as `Surveying` does, to check a resumed fit's input."""

    job: Job[Any]
    transposed: bool

    @property
    def name(self) -> str:
        return self.job.name

    def __call__(self, work: Work) -> tuple[Any, int]:
        inspect(work.A, work.rows.start, self.transposed)
        return self.job(work), _hash(work)


@dataclass(frozen=True)
class Surveying:
    """The job of the first pass."""

    heavy_rows: int  # how many of the heaviest rows to bring to the driver
    tiny: float = 0.0  # positive values below this are counted
    fingerprint: bool = False  # whether to compute `Survey.hash`
    transposed: bool = False  # whether the panels hold rows of Aᵀ
    marks: bool = False  # whether to compute `Survey.marks`
    name = "survey"

    def __call__(self, work: Work) -> Survey:
        A, first = work.A, work.rows.start
        row_squares, column_squares, total, nonzeros = inspect(A, first, self.transposed)
        observed, uneven, unobserved, columns = A.shape[0] * A.shape[1], 0, 0, None
        weight = float(observed)
        if A.weights is not None:
            by_row, columns, weight, observed = inspect(A.of_weights(), first)
            uneven, unobserved = observed - int((A.weights == 1).sum()), int((by_row == 0).sum())
            roots = np.sqrt(A.weights)
            columns = inspect(replace(A, values=roots), first)[1] if uneven else columns
            weighed = replace(A, values=A.values * roots)
            row_squares, column_squares, _, _ = inspect(weighed, first)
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
        )
