"""The first pass: refuse bad values, and learn all that the fit needs to know of A."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dnmf import _blocks
from dnmf._engine.engine import Engine
from dnmf._engine.panels import product_cost
from dnmf._engine.shelf import Visit
from dnmf._engine.sums import Sums
from dnmf._kernels.survey import fill_uniform
from dnmf._types import Array

SPARE_PLACES = 8  # for the repair's unit vectors, beyond one for each component


@dataclass(frozen=True)
class Survey:
    squares: float  # ‖A‖²
    total: float
    cost: int  # of a product with A, in dense entries; the same however A is stored
    nonzeros: int
    column_squares: Array
    heavy_rows: Array  # the numbers of the rows with the largest norms, ascending
    heavy_squares: Array
    sample: Any  # rows of A in a random order, if any were asked for
    fingerprint: str | None


def uniform(seed: int, stream: int, rows: slice, width: int, dtype: Any, *bounds: float) -> Array:
    """Random numbers for some rows of a matrix, the same whichever others are drawn with them."""
    out = np.empty((rows.stop - rows.start, width), dtype)
    key = np.uint64((seed * 0x9E3779B97F4A7C15 + stream * 0xD1B54A32D192ED03) % 2**64)
    fill_uniform(out, key, rows.start, *map(float, bounds))
    return out


def inspect(visit: Visit, transposed: bool = False) -> tuple[Array, Array, float, int]:
    """Refuse bad values. Return the squares by row and by column, the sum and the nonzeros."""
    A = visit.A
    row_squares, column_squares = np.empty(A.shape[0]), np.zeros(A.shape[1])
    total, nonzeros, negatives = A.survey(row_squares, column_squares)
    if negatives or not math.isfinite(total):
        values = A.values.ravel()
        position = int(np.argmax(~np.isfinite(values) | (values < 0)))
        row, column = A.locate(position)
        place = (visit.rows.start + row, column)[:: -1 if transposed else 1]
        value = values[position]
        remedy = (
            "Shift or clip the data; scaled or centred values need their raw counts."
            if value < 0
            else "Fill in or drop such entries."
        )
        if np.isposinf(value) and values.dtype == np.float32:
            remedy += " If it is finite but beyond float32, pass dtype='float64'."
        raise ValueError(
            f"The matrix holds {value:g} at row {place[0]}, column {place[1]} (counted from 0), "
            f"but NMF needs finite, nonnegative values. {remedy}"
        )
    return row_squares, column_squares, total, nonzeros


def _heaviest(count: int, *tables: tuple[Array, Array]) -> tuple[Array, Array]:
    rows, squares = map(np.concatenate, zip(*tables, strict=True))
    if len(rows) > count:
        near = squares >= np.partition(squares, -count)[-count]
        rows, squares = rows[near], squares[near]
    order = np.lexsort((rows, -squares))[:count]
    return rows[order], squares[order]


@dataclass(frozen=True)
class _Survey:
    heavy: int
    sample_fraction: float
    seed: int
    fingerprint: bool
    transposed: bool
    name = "survey"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        row_squares, column_squares, total, nonzeros = inspect(visit, self.transposed)
        sums.add("column squares", column_squares)
        sums.add("total", total)
        sums.add("nonzeros", nonzeros)
        heaviest = partial(_heaviest, self.heavy)
        numbers = np.arange(visit.rows.start, visit.rows.stop)
        sums.add("heavy", heaviest((numbers, row_squares)), heaviest)
        if self.sample_fraction:
            keys = uniform(self.seed, 0, visit.rows, 1, np.float64, 0, 1).ravel()
            chosen = np.flatnonzero(keys < self.sample_fraction)
            sums.keep("sample", visit.rows.start, (keys[chosen], visit.A.take(chosen)))
        if self.fingerprint:
            sums.add("hash", visit.A.hash(visit.rows.start))


def survey(
    engine: Engine, r: int, *, sample_rows: int = 0, seed: int = 0, fingerprint: bool = False
) -> Survey:
    m, n = engine.shape
    sums = engine.run(
        _Survey(r + SPARE_PLACES, sample_rows / m, seed, fingerprint, engine.transposed)
    )
    sample = None
    if sample_rows:
        keys, blocks = zip(*sums.in_order("sample"), strict=True)
        order = np.argsort(np.concatenate(keys), kind="stable")
        sample = _blocks.join([[block] for block in blocks])[order]
    rows, squares = sums["heavy"]
    return Survey(
        squares=float(sums["column squares"].sum()),
        total=sums["total"],
        cost=product_cost(m * n, sums["nonzeros"]),
        nonzeros=sums["nonzeros"],
        column_squares=sums["column squares"],
        heavy_rows=np.sort(rows),
        heavy_squares=squares[np.argsort(rows)],
        sample=sample,
        fingerprint=f"{sums['hash'] % 2**64:016x}" if fingerprint else None,
    )


@dataclass(frozen=True)
class _Take:
    rows: Array
    name = "take-rows"

    def __call__(self, visit: Visit, sums: Sums) -> None:
        sums.keep("rows", visit.rows.start, visit.A.take(within(self.rows, visit.rows)))


def within(numbers: Array, rows: slice) -> Array:
    """Those of some ascending row numbers that lie in a panel, counted from its top."""
    first, last = numbers.searchsorted((rows.start, rows.stop))
    return numbers[first:last] - rows.start


def take_rows(engine: Engine, rows: Array) -> Any:
    """A[rows] for ascending rows, reading only the panels that hold them."""
    blocks = engine.run(_Take(rows), rows=rows).in_order("rows")
    return _blocks.join([[block] for block in blocks])
