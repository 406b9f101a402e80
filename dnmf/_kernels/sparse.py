"""Products of a CSR matrix with a dense factor, with the r axis in vector registers.

The column indices pick the factor's rows at random, so these wait on memory, not on arithmetic.
Hence they take the factor one strip of a few registers at a time, stored by itself: then the rows
of the common columns all fit in the second-level cache. The last strip may reach past the end of
a row; the lanes beyond it are computed and thrown away, which is cheaper than masks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.simd import (
    REGISTER_BYTES,
    load,
    load_within,
    prefetch,
    registers_for,
    store,
    width,
    zeros,
)
from dnmf._kernels.tall import LONGEST_SUM
from dnmf._kernels.workspace import Workspace, aligned, frozen
from dnmf._types import Array

_WORTH_A_COPY = 4  # nonzeros for each column of A, from which the factor is copied into strips
_TALL = 2**15  # rows from which sums are carried even where A has more columns than that
_CARRY_EVERY = 1021  # rows; a prime, so that no regular pattern of zeros keeps step with it
# Fetching ahead costs a tenth where all is in the nearest cache, and halves the time elsewhere.
_LOOK_AHEAD = 8  # nonzeros


def strip_lanes(r: int, dtype: np.dtype[Any], register: int | None = None) -> int:
    """On this processor, or on one whose registers have so many bytes."""
    lanes = (register or REGISTER_BYTES) // dtype.itemsize
    return lanes * (1 if r <= lanes else 2 if r <= 2 * lanes else 4)


def _shape_in_strips(rows: int, r: int, dtype: np.dtype[Any]) -> tuple[int, int, int]:
    lanes = strip_lanes(r, dtype)
    return -(-r // lanes), rows, lanes


def registers_of(factor: Array, *strips: Array) -> tuple[int, ...]:
    """The vector with which a kernel steps through these strips, beside rows of this factor.

    Kernels check no bounds, so strips of any other layout are refused here.
    """
    shape = _shape_in_strips(strips[0].shape[1], factor.shape[1], factor.dtype)
    for each in strips:
        if (each.shape, each.dtype) != (shape, factor.dtype):
            raise RuntimeError(
                f"Expected {factor.dtype} strips of shape {shape} on this processor, "
                f"but got {each.dtype} strips of shape {each.shape}."
            )
    return registers_for(shape[2], factor.itemsize)


class Strips:
    """A matrix that `add` sums products into. It is stored strip by strip.

    A float32 sum of many like terms drifts. So now and then a row of A has the sums of its own
    columns carried into a second matrix. However common a column is, it is then carried after
    about a thousand terms.

    The width of a strip depends on the processor, so a pickle holds plain rows.
    """

    ndim = 2

    def __init__(self, rows: int, r: int, dtype: np.dtype[Any], start: Array | None = None) -> None:
        self.shape, self.dtype = (rows, r), dtype
        self._strips = aligned(_shape_in_strips(rows, r, dtype), dtype)
        self._strips.fill(0)
        self._carried = np.empty((0, r), dtype) if start is None else np.ascontiguousarray(start)
        self._terms = 0

    def __getstate__(self) -> tuple[Array, Array, int]:
        # The carried sums stay apart, so that a total gives the same bits after it has travelled.
        plain = np.zeros(self.shape, self.dtype)
        _unpack(self._strips, 0, plain)
        return plain, self._carried, self._terms

    def __setstate__(self, state: tuple[Array, Array, int]) -> None:
        plain, carried, self._terms = state
        self.shape, self.dtype, self._strips = plain.shape, plain.dtype, in_strips(plain)
        self._carried = np.require(carried, requirements="W")

    @property
    def nbytes(self) -> int:
        return self._strips.nbytes + self._carried.nbytes

    def __iadd__(self, dense: Array) -> "Strips":
        dense = np.array(dense, self.dtype, order="C")
        self._carried = self._carried + dense if len(self._carried) else dense
        return self

    def add(self, indptr: Array, indices: Array, data: Array, factor: Array) -> None:
        """Add Aᵀ @ factor, with no transposed copy of A."""
        before, self._terms = self._terms, self._terms + len(factor)
        if self._terms > min(self.shape[0], _TALL) and not len(self._carried):
            self._carried = np.zeros(self.shape, self.dtype)
        sums = self._strips, self._carried, before
        _scatter(registers_of(factor, self._strips), indptr, indices, data, factor, sums)

    def add_to(self, out: Array, first_row: int) -> None:
        """Add as many rows as `out` has, from this one on."""
        _unpack(self._strips, first_row, out)
        if len(self._carried):
            out += self._carried[first_row : first_row + len(out)]


@inlined
def _ahead(indices: Array, position: int) -> int:
    """The column to fetch, while the entry at this position is worked on."""
    later = position + _LOOK_AHEAD
    return indices[np.uintp(later if later < len(indices) else position)]


@inlined
def _is_due(sums: Any, row: int) -> bool:
    """Whether to carry after this row. `sums` has the strips, what was carried, and a count."""
    return len(sums[1]) > 0 and (sums[2] + row) % _CARRY_EVERY == 0


@helper
def _carry(sums: Any, strip: int, columns: Array, start: int, stop: int) -> None:
    """Move the sums of `columns[start:stop]` out of a strip, and leave what that rounds off."""
    strips, carried, _ = sums
    first = strip * strips.shape[2]
    for p in range(start, stop):
        column = np.uintp(columns[p])
        for j in range(min(strips.shape[2], carried.shape[1] - first)):
            total = np.float64(carried[column, first + j]) + strips[strip, column, j]
            carried[column, first + j] = total
            strips[strip, column, j] = total - carried[column, first + j]


def in_strips(factor: Array) -> Array:
    """A copy of the factor as (strips, rows, lanes), with zeros beyond its last column."""
    n, r = factor.shape
    strips = aligned(_shape_in_strips(n, r, factor.dtype), factor.dtype)
    lanes = strips.shape[2]
    for first, strip in zip(range(0, r, lanes), strips, strict=True):
        strip[:, : r - first] = factor[:, first : first + lanes]
        strip[:, r - first :] = 0
    return strips


@dataclass
class _Copy:
    """A factor is copied into strips once it has met enough nonzeros to pay for that."""

    nonzeros: int = 0
    strips: Array | None = None


def gather(
    indptr: Array, indices: Array, data: Array, factor: Array, workspace: Workspace
) -> Array:
    """A @ factor. The factor must not change while the workspace lasts."""
    (n, r), lanes = factor.shape, strip_lanes(factor.shape[1], factor.dtype)
    copy = workspace.own(factor, _Copy)
    copy.nonzeros += len(data)
    if copy.strips is None and copy.nonzeros >= _WORTH_A_COPY * n:
        copy.strips = in_strips(factor)
    source, steps = (factor, (1, r)) if copy.strips is None else (copy.strips, (n, lanes))
    out = workspace.empty("product", ((len(indptr) - 1) * r + lanes,), factor.dtype)
    registers = registers_for(lanes, factor.itemsize)
    _gather(registers, indptr, indices, data, frozen(source, None).reshape(-1), steps, r, out)
    return out[:-lanes].reshape(-1, r)


@kernel
def _gather(
    registers: Any,
    indptr: Array,
    indices: Array,
    data: Array,
    factor: Array,
    steps: tuple[int, int],
    r: int,
    out: Array,
) -> None:
    """`steps` are those in the flat factor, for a column and for a row."""
    like, (across, down) = zeros(out, registers), steps
    lanes = width(like)
    # From the right, so that what spills into the next row is overwritten.
    for column in range((r - 1) // lanes * lanes, -1, -lanes):
        first = column * across
        for row in range(len(indptr) - 1):
            total, p, end = like, indptr[row], indptr[row + 1]
            while p < end:
                part, stop = like, min(p + LONGEST_SUM, end)
                while p < stop:
                    prefetch(like, factor, first + _ahead(indices, p) * down)
                    at = first + indices[np.uintp(p)] * down
                    part += data[np.uintp(p)] * load_within(like, factor, at)
                    p += 1
                total += part
            store(total, out, row * r + column)


@kernel
def _scatter(
    registers: Any, indptr: Array, indices: Array, data: Array, factor: Array, sums: Any
) -> None:
    like, strips = zeros(factor, registers), sums[0]
    n, lanes = strips.shape[1], width(like)
    for strip in range(len(strips)):
        first = strip * n * lanes
        for row in range(len(indptr) - 1):
            loadings = load_within(like, factor, row * factor.shape[1] + strip * lanes)
            start, stop = indptr[row], indptr[row + 1]
            for p in range(start, stop):
                prefetch(like, strips, first + _ahead(indices, p) * lanes)
                at = first + indices[np.uintp(p)] * lanes
                store(load(like, strips, at) + data[np.uintp(p)] * loadings, strips, at)
            if _is_due(sums, row):
                _carry(sums, strip, indices, start, stop)


@kernel
def _unpack(strips: Array, first_row: int, out: Array) -> None:
    for strip in range(len(strips)):
        first = strip * strips.shape[2]
        for row in range(len(out)):
            for j in range(np.uintp(min(strips.shape[2], out.shape[1] - first))):
                out[row, np.uintp(first) + j] += strips[strip, first_row + row, j]


@kernel
def sample_product(indptr: Array, indices: Array, W: Array, Ht: Array, out: Array) -> None:
    """WH at the stored positions of A only."""
    for row in range(len(indptr) - 1):
        for p in range(indptr[row], indptr[row + 1]):
            total, column = W.dtype.type(0), np.uintp(indices[p])
            for k in range(W.shape[1]):
                total += W[row, k] * Ht[column, k]
            out[p] = total


def renumbered(
    indptr: Array, indices: Array, data: Array, places: Array, scale: Array
) -> tuple[Array, Array, Array]:
    """The columns whose places are not negative, at those places, each times its scale."""
    pointers, columns = np.zeros(len(indptr), np.int64), np.empty(len(data), np.int32)
    values = np.empty_like(data)
    count = _renumber(indptr, indices, data, places, scale, (pointers, columns, values))
    return pointers, columns[:count], values[:count]


@kernel
def _renumber(
    indptr: Array, indices: Array, data: Array, places: Array, scale: Array, out: Any
) -> int:
    (pointers, columns, values), count = out, 0
    for row in range(len(indptr) - 1):
        for p in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            place = places[np.uintp(indices[p])]
            columns[np.uintp(count)], values[np.uintp(count)] = place, data[p]
            count += place >= 0  # a branch here would often be mispredicted
        pointers[row + 1] = count
    for p in range(np.uintp(count)):
        values[p] *= scale[np.uintp(columns[p])]
    return count
