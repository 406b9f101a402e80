"""Rows of a factor without their zeros: for each a count, and that many components and values."""

from typing import Any

import numpy as np

from dnmf._kernels.jit import kernel
from dnmf._types import Array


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
def unpack(rows: Any, starts: Array, numbers: Array, background: Array, out: Array) -> None:
    """Fill `out` with these rows. One that has no entries is the background."""
    counts, components, values = rows
    for i in range(len(numbers)):
        start, count = np.uintp(starts[numbers[i]]), np.uintp(counts[numbers[i]])
        own, share = out[i], values.dtype.type(count == 0)
        for k in range(len(background)):
            own[k] = share * background[k]
        for p in range(start, start + count):
            own[components[p]] = values[p]


@kernel
def take(rows: Any, numbers: Array, taken: Any) -> None:
    """Copy the entries of these rows, whose numbers rise."""
    (counts, components, values), (_, to_components, to_values) = rows, taken
    row, start, size = 0, np.uintp(0), np.uintp(0)
    for number in numbers:
        while row < number:
            start += np.uintp(counts[row])
            row += 1
        for p in range(start, start + np.uintp(counts[row])):
            to_components[size], to_values[size] = components[p], values[p]
            size += np.uintp(1)


@kernel
def add_moments(rows: Any, lower: Array, sums: Array) -> None:
    """Add to the lower triangle of the Gram matrix, and to the column sums."""
    (counts, components, values), start = rows, np.uintp(0)
    for count in counts:
        for p in range(start, start + np.uintp(count)):
            value, own = np.float64(values[p]), lower[components[p]]
            sums[components[p]] += value
            for q in range(start, p + np.uintp(1)):
                own[components[q]] += value * values[q]
        start += np.uintp(count)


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
def add_products(entries: Any, W: Any, starts: Array, out: Array) -> None:
    """Add AᵀW for one block's entries."""
    (rows, columns, data), (counts, components, values) = entries, W
    for p in range(len(data)):
        row, value, total = np.uintp(rows[p]), np.float64(data[p]), out[columns[p]]
        start = np.uintp(starts[row])
        for q in range(start, start + np.uintp(counts[row])):
            total[components[q]] += value * values[q]
