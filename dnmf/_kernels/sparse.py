"""Products of a CSR matrix with a dense factor, with the r axis in vector registers.

The factor's columns are taken in strips of 8, 4, 2 or 1 registers. The last strip may read past
the end of a row; the lanes beyond it are computed and thrown away, which is cheaper than masks.
The factor's rows are fetched ahead of need, since their order follows the column indices, which
the processor cannot predict.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.simd import REGISTER_BYTES, load, load_within, prefetch, store, width, zeros
from dnmf._types import Array

_LOOK_AHEAD = 6  # nonzeros
_CACHE_LINE = 64


def padded_zeros(rows: int, columns: int, dtype: np.dtype[Any]) -> Array:
    """Zeros whose rows are padded to whole, aligned cache lines: a target for `scatter`."""
    line = _CACHE_LINE // dtype.itemsize
    columns = -(-columns // line) * line
    memory = np.zeros(rows * columns + line, dtype)
    skip = -memory.ctypes.data % _CACHE_LINE // dtype.itemsize
    return memory[skip : skip + rows * columns].reshape(rows, columns)


@inlined
def _fetch_ahead(like: Any, indices: Array, position: int, factor: Array, column: int) -> None:
    if width(like) * factor.itemsize > _CACHE_LINE:  # one line is as fast without
        ahead = indices[min(position + _LOOK_AHEAD, len(indices) - 1)] * factor.shape[1] + column
        for offset in range(0, width(like), _CACHE_LINE // factor.itemsize):
            prefetch(factor, ahead + offset)


@inlined
def _gather_strip(like: Any, csr: Any, factor: Array, out: Array, column: int) -> None:
    indptr, indices, data = csr
    r = factor.shape[1]
    for row in range(len(indptr) - 1):
        total = like
        for p in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            _fetch_ahead(like, indices, np.intp(p), factor, column)
            total += data[p] * load_within(like, factor, indices[p] * r + column)
        store(total, out, row * r + column)


@inlined
def _scatter_strip(like: Any, csr: Any, factor: Array, out: Array, column: int) -> None:
    indptr, indices, data = csr
    for row in range(len(indptr) - 1):
        loadings = load_within(like, factor, row * factor.shape[1] + column)
        for p in range(np.uintp(indptr[row]), np.uintp(indptr[row + 1])):
            _fetch_ahead(like, indices, np.intp(p), out, column)
            at = indices[p] * out.shape[1] + column
            store(load(like, out, at) + data[p] * loadings, out, at)


@helper
def _next_strip(factor: Array, end: int) -> tuple[int, int]:
    """The registers and first column of the widest strip that ends at or just after `end`."""
    lanes = REGISTER_BYTES // factor.itemsize
    left, registers = -(-end // lanes), 8
    while registers > left:
        registers //= 2
    return registers, (left - registers) * lanes


@kernel
def gather(indptr: Array, indices: Array, data: Array, factor: Array) -> Array:
    """A @ factor."""
    csr, m, r = (indptr, indices, data), len(indptr) - 1, factor.shape[1]
    out = np.empty(m * r + REGISTER_BYTES, factor.dtype)
    column = r
    while column > 0:  # from the right, so that what spills into the next row is overwritten
        registers, column = _next_strip(factor, column)
        if registers == 8:
            _gather_strip(zeros(out, 8), csr, factor, out, column)
        elif registers == 4:
            _gather_strip(zeros(out, 4), csr, factor, out, column)
        elif registers == 2:
            _gather_strip(zeros(out, 2), csr, factor, out, column)
        else:
            _gather_strip(zeros(out, 1), csr, factor, out, column)
    return out[: m * r].reshape(m, r)


@kernel
def scatter(indptr: Array, indices: Array, data: Array, factor: Array, out: Array) -> None:
    """out += Aᵀ @ factor, with no transposed copy of A. `out` comes from `padded_zeros`."""
    csr, column = (indptr, indices, data), factor.shape[1]
    while column > 0:
        registers, column = _next_strip(factor, column)
        if registers == 8:
            _scatter_strip(zeros(out, 8), csr, factor, out, column)
        elif registers == 4:
            _scatter_strip(zeros(out, 4), csr, factor, out, column)
        elif registers == 2:
            _scatter_strip(zeros(out, 2), csr, factor, out, column)
        else:
            _scatter_strip(zeros(out, 1), csr, factor, out, column)


@kernel
def sample_product(indptr: Array, indices: Array, W: Array, Ht: Array, out: Array) -> None:
    """WH at the stored positions of A only."""
    for row in range(len(indptr) - 1):
        for p in range(indptr[row], indptr[row + 1]):
            total, column = W.dtype.type(0), np.uintp(indices[p])
            for k in range(W.shape[1]):
                total += W[row, k] * Ht[column, k]
            out[p] = total
