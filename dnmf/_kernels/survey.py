"""One read of a panel's values for all that a fit must know of them."""

from enum import IntEnum
from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._types import Array


@kernel
def survey_dense(A: Array, row_squares: Array, column_squares: Array) -> tuple[float, int, int]:
    """Add up the squares by row and column. Return the sum, the nonzeros and the negatives."""
    total, nonzeros, negatives = 0.0, 0, 0
    for i in range(A.shape[0]):
        squares = 0.0
        for j in range(A.shape[1]):
            value = np.float64(A[i, j])
            total += value
            squares += value * value
            column_squares[j] += value * value
            nonzeros += value != 0
            negatives += value < 0
        row_squares[i] = squares
    return total, nonzeros, negatives


@kernel
def survey_sparse(
    indptr: Array, indices: Array, data: Array, row_squares: Array, column_squares: Array
) -> tuple[float, int, int]:
    """As `survey_dense`."""
    total, nonzeros, negatives = 0.0, 0, 0
    for i in range(len(indptr) - 1):
        squares = 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            value = np.float64(data[p])
            total += value
            squares += value * value
            column_squares[np.uintp(indices[p])] += value * value
            nonzeros += value != 0
            negatives += value < 0
        row_squares[i] = squares
    return total, nonzeros, negatives


@kernel
def has_duplicates(indptr: Array, indices: Array, last_row: Array) -> bool:
    """Whether a row names a column twice. Unlike SciPy's test, this one needs no sorting.

    `last_row` has −1 for each column.
    """
    for i in range(len(indptr) - 1):
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            column = np.uintp(indices[p])
            if last_row[column] == i:
                return True
            last_row[column] = i
    return False


@helper
def _mix(bits: np.uint64) -> np.uint64:
    """The finalizer of Steele, Lea and Flood's SplitMix64."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@helper
def keyed(seed: np.uint64, number: int) -> np.uint64:
    """A hash of both."""
    return _mix(seed + np.uint64(number + 1) * np.uint64(0x9E3779B97F4A7C15))


@kernel
def _fill_uniform(out: Array, seed: np.uint64, first_row: int, low: float, high: float) -> None:
    """Random numbers that depend on the seed, the row's number and the column alone."""
    step = (high - low) / 2**24
    for i in range(out.shape[0]):
        row_key = keyed(seed, first_row + i)
        for j in range(out.shape[1]):
            out[i, j] = low + step * (np.int32(keyed(row_key, j) >> np.uint64(40)) + 0.5)


class Stream(IntEnum):
    """What random numbers are for. The streams of one seed are independent of each other.

    Further starts skip `len(Stream)` streams each, so a new member would change their results.
    """

    SAMPLE, W, H, SVD, SYMMETRY, MOVES, COLUMNS, CORE_ROWS = range(8)


def uniform(seed: int, stream: int, rows: slice, width: int, dtype: Any, *bounds: float) -> Array:
    """Random numbers for some rows of a matrix, the same whichever others are drawn with them."""
    out = np.empty((rows.stop - rows.start, width), dtype)
    key = np.uint64((seed * 0x9E3779B97F4A7C15 + stream * 0xD1B54A32D192ED03) % 2**64)
    _fill_uniform(out, key, rows.start, *map(float, bounds))
    return out


@inlined
def _hash_entry(row: int, column: int, value: float, mirrored: bool) -> np.uint64:
    zero, first, second = np.uint64(0), column if mirrored else row, row if mirrored else column
    key = keyed(keyed(zero, first), second)
    return _mix(key ^ np.float64(value).view(np.uint64)) if value != 0 else zero


@kernel
def hash_dense(A: Array, first_row: int, mirrored: bool) -> np.uint64:
    """A sum of hashes of (row, column, value) over the nonzeros: the same however A is cut."""
    total = np.uint64(0)
    for i in range(A.shape[0]):
        for j in range(A.shape[1]):
            total += _hash_entry(first_row + i, j, A[i, j], mirrored)
    return total


@kernel
def hash_sparse(
    indptr: Array, indices: Array, data: Array, first_row: int, mirrored: bool
) -> np.uint64:
    """As `hash_dense`, and equal to it on the same matrix."""
    total = np.uint64(0)
    for i in range(len(indptr) - 1):
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            total += _hash_entry(first_row + i, np.intp(indices[p]), data[p], mirrored)
    return total


@inlined
def _mark(column: int, value: float) -> np.uint64:
    key = np.uint64(column + 1) * np.uint64(0x9E3779B97F4A7C15)
    return _mix(key ^ np.float64(value).view(np.uint64)) if value != 0 else np.uint64(0)


@kernel
def mark_dense(A: Array, first_row: int, transposed: bool, marks: Array) -> None:
    """Add to each row's mark the hashes of its (column, value); or do so for a part of Aᵀ."""
    for i in range(A.shape[0]):
        if transposed:
            for j in range(A.shape[1]):
                marks[j] += _mark(first_row + i, A[i, j])
        else:
            total = np.uint64(0)
            for j in range(A.shape[1]):
                total += _mark(j, A[i, j])
            marks[i] += total


@kernel
def mark_sparse(
    indptr: Array, indices: Array, data: Array, first_row: int, transposed: bool, marks: Array
) -> None:
    """As `mark_dense`, and equal to it on the same matrix."""
    for i in range(len(indptr) - 1):
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            j = np.intp(indices[p])
            marks[j if transposed else i] += _mark(first_row + i if transposed else j, data[p])


def unordered(marks: Array) -> int:
    """One hash of these, whatever their order. A plain sum would miss a swap between two rows."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        marks = (marks ^ (marks >> np.uint64(shift))) * np.uint64(factor)
    return int(marks.sum(dtype=np.uint64))
