"""Rows of a factor without their zeros: for each a count, and that many components and values.

The kernels that read such rows also take each row's start among the components and values.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import inlined, kernel
from dnmf._kernels.simd import prefetch_at
from dnmf._types import Array

_AHEAD = 8  # rows are picked at random, so those for so many turns later are fetched meanwhile


@inlined
def _fetch_ahead(rows: Any, later: int, sooner: int) -> None:
    """Fetch where one row begins, and the entries of another whose beginning has been fetched."""
    counts, components, values, starts = rows
    prefetch_at(starts, later)
    prefetch_at(counts, later)
    start = starts[np.uintp(sooner)]
    prefetch_at(components, start)
    for q in range(0, counts[np.uintp(sooner)] + 8, 16):
        prefetch_at(values, start + q)


@kernel
def pack(X: Array, counts: Array, components: Array, values: Array) -> None:
    """The last two need room for one entry more than X has."""
    size = np.uintp(0)
    for i in range(len(X)):
        start = size
        for k in range(X.shape[1]):
            components[size], values[size] = k, X[i, k]
            size += np.uintp(X[i, k] != 0)  # a branch here would often be mispredicted
        counts[i] = size - start


@kernel
def unpack(rows: Any, numbers: Array, scale: Array, out: Array) -> None:
    """Fill `out` with the rows of these numbers, each component times its scale."""
    (counts, components, values, starts), last = rows, len(numbers) - 1
    for i in range(len(numbers)):
        _fetch_ahead(rows, numbers[min(i + 2 * _AHEAD, last)], numbers[min(i + _AHEAD, last)])
        start, own = np.uintp(starts[numbers[i]]), out[i]
        for k in range(len(scale)):
            own[k] = 0
        for p in range(start, start + np.uintp(counts[numbers[i]])):
            own[components[p]] = values[p] * scale[components[p]]


@kernel
def take(rows: Any, numbers: Array, to_components: Array, to_values: Array) -> None:
    """Copy the entries of the rows with these numbers, one row after another."""
    (counts, components, values, starts), size = rows, np.uintp(0)
    for number in numbers:
        start = np.uintp(starts[number])
        for p in range(start, start + np.uintp(counts[number])):
            to_components[size], to_values[size] = components[p], values[p]
            size += np.uintp(1)


@kernel
def as_they_come(indices: Array, places: Array) -> tuple[Array, Array]:
    """Number the columns by their first entries. Return the new indices and the old numbers.

    `places` has −1 for each column, and is left so.
    """
    new, numbers, count = np.empty(len(indices), np.int32), np.empty(len(indices), np.int64), 0
    for p in range(len(indices)):
        column = np.uintp(indices[p])
        if places[column] < 0:
            places[column], numbers[count] = count, column
            count += 1
        new[p] = places[column]
    for i in range(count):
        places[numbers[i]] = -1
    return new, numbers[:count]


@kernel
def sort_by_block(csr: Any, shift: int, starts: Array, entries: Any) -> None:
    """List the entries by blocks of 2^shift columns, as row, column in the block, and value."""
    (indptr, indices, data), (rows, columns, values) = csr, entries
    for column in indices:
        starts[np.uintp(column >> shift) + np.uintp(1)] += 1
    for block in range(1, len(starts)):
        starts[block] += starts[block - 1]
    ends = starts.copy()
    for row in range(len(indptr) - 1):
        for p in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            block = indices[p] >> shift
            at = np.uintp(ends[np.uintp(block)])
            rows[at], columns[at], values[at] = row, indices[p] - (block << shift), data[p]
            ends[np.uintp(block)] += 1


@kernel
def add_products(targets: Array, sources: Array, data: Array, rows: Any, out: Array) -> None:
    """For each entry p, add data[p] times the packed row sources[p] to the row targets[p] of out.

    With A's rows as the targets that is A Hᵀ, and with its columns AᵀW.
    """
    (counts, components, values, starts), r, last = rows, out.shape[1], len(data) - 1
    for p in range(len(data)):
        _fetch_ahead(rows, sources[min(p + 2 * _AHEAD, last)], sources[min(p + _AHEAD, last)])
        for k in range(0, min(r, 64), 8):
            prefetch_at(out, targets[min(p + _AHEAD, last)] * r + k)
        source, value, total = np.uintp(sources[p]), np.float64(data[p]), out[targets[p]]
        start = np.uintp(starts[source])
        if counts[source] == r:  # a full row needs no indices, so this loop is vectorized
            for k in range(np.uintp(r)):
                total[k] += value * values[start + k]
        else:
            for q in range(start, start + np.uintp(counts[source])):
                total[components[q]] += value * values[q]
