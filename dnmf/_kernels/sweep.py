"""The ARkNLS sweep: closed-form updates of one, two or three columns of X at a time.

Rows of X are independent, so a tile of them is held transposed and the vector lanes run across
rows. A block of three columns then has the shape of a BLAS micro-kernel: nine or twelve
accumulators, fed from a tile that stays in the first-level cache.

The tables come from `tabulate`:
    spans      (blocks, 2)     each block's first column and size
    couplings  (blocks, r, 3)  G[j, J], with zeros for the j inside the block
    quotients  (blocks, 15)    the closed form's coefficients
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.simd import load, maximum, positive, store, width, zeros
from dnmf._kernels.tiles import TILE_REGISTERS, blank_tiles, tile_rows, transpose
from dnmf._types import Array

QUOTIENTS = 15


@kernel
def determinants(gram: Array, blocks: Array, out: Array) -> None:
    """Of the Gram matrices of blocks of up to three columns, each scaled to a unit diagonal."""
    size = blocks.shape[1]
    for block in range(len(blocks)):
        i, j, k = (
            np.uintp(blocks[block, 0]),
            np.uintp(blocks[block, size // 2]),
            np.uintp(blocks[block, -1]),
        )
        a, b, c = gram[i, i], gram[j, j], gram[k, k]
        if not (a > 0 and b > 0 and c > 0):
            out[block] = 0
            continue
        a, b, c = 1 / np.sqrt(a), 1 / np.sqrt(b), 1 / np.sqrt(c)
        x, y, z = gram[i, j] * a * b, gram[i, k] * a * c, gram[j, k] * b * c
        two = 1 - x * x
        out[block] = (
            1 if size == 1 else two if size == 2 else two * (1 - y * y) - (z - x * y) * (z - x * y)
        )


@helper
def _tabulate_two(a: float, b: float, d: float) -> tuple[float, ...]:
    return b / d, 1 / (a - b * (b / d)), 1 / d, 1 / a, b / a


@kernel
def tabulate(gram: Array, spans: Array, couplings: Array, q: Array) -> None:
    """Fill the tables from a float64 Gram matrix. Both must hold zeros."""
    for block in range(np.uintp(len(spans))):
        first, size = spans[block, 0], spans[block, 1]
        for column in range(np.uintp(size)):
            for row in range(len(gram)):
                if not first <= row < first + size:
                    couplings[block, row, column] = gram[row, np.uintp(first) + column]
        i, j, k = np.uintp(first), np.uintp(first + 1), np.uintp(first + 2)
        a = gram[i, i]
        if size == 1:
            q[block, 0] = 1 / a if a > 0 else 0.0
            continue
        b, d = gram[i, j], gram[j, j]
        for at, value in enumerate(_tabulate_two(a, b, d)):
            q[block, at] = value
        if size == 3:
            e, f, g = gram[i, k], gram[j, k], gram[k, k]
            u, v = e / g, f / g
            for at, value in enumerate(_tabulate_two(a - u * e, b - u * f, d - v * f)):
                q[block, 5 + at] = value
            q[block, 10], q[block, 11], q[block, 12] = u, v, 1 / g
            q[block, 13], q[block, 14] = e, f


@inlined
def _two(q: Array, block: int, at: int, c1: Any, c2: Any) -> Any:
    guess = positive(q[block, at + 1] * (c1 - q[block, at] * c2))
    y2 = positive(q[block, at + 2] * c2 - q[block, at] * guess)
    return positive(q[block, at + 3] * c1 - q[block, at + 4] * y2), y2


@helper
def _sweep_tile(
    tile: Array, cross: Array, spans: Array, couplings: Array, q: Array, orders: Array, turn: int
) -> None:
    like = zeros(tile, TILE_REGISTERS)
    lanes, r = width(like), couplings.shape[1]
    for step in range(orders.shape[1]):
        block = np.uintp(orders[turn, step])
        at, size = spans[block, 0] * lanes, spans[block, 1]
        c1 = load(like, cross, at)
        if size == 1:
            odd = like  # a second chain of additions, or each would wait for the one before
            for j in range(0, r - 1, 2):
                c1 -= couplings[block, j, 0] * load(like, tile, j * lanes)
                odd -= couplings[block, j + 1, 0] * load(like, tile, (j + 1) * lanes)
            if r % 2:
                c1 -= couplings[block, r - 1, 0] * load(like, tile, (r - 1) * lanes)
            store(positive(q[block, 0] * (c1 + odd)), tile, at)
            continue
        c2 = load(like, cross, at + lanes)
        if size == 2:
            for j in range(r):
                x = load(like, tile, j * lanes)
                c1 -= couplings[block, j, 0] * x
                c2 -= couplings[block, j, 1] * x
        else:
            c3 = load(like, cross, at + 2 * lanes)
            for j in range(r):
                x = load(like, tile, j * lanes)
                c1 -= couplings[block, j, 0] * x
                c2 -= couplings[block, j, 1] * x
                c3 -= couplings[block, j, 2] * x
            u, v = q[block, 10], q[block, 11]
            p1, p2 = _two(q, block, np.intp(5), c1 - u * c3, c2 - v * c3)
            y3 = positive(q[block, 12] * c3 - u * p1 - v * p2)
            store(y3, tile, at + 2 * lanes)
            c1 -= q[block, 13] * y3
            c2 -= q[block, 14] * y3
        y1, y2 = _two(q, block, np.intp(0), c1, c2)
        store(y1, tile, at)
        store(y2, tile, at + lanes)


def _check_shapes(X: Array, cross: Array, tables: tuple[Array, ...]) -> None:
    """The kernels step through X, `cross` and their tiles by the rank of the tables."""
    if not X.shape == cross.shape == (len(X), r := tables[1].shape[1]):
        raise RuntimeError(f"Expected {r} columns, but got shapes {X.shape} and {cross.shape}.")


def sweep(X: Array, cross: Array, *tables: Array) -> None:
    """Improve X in place by one sweep for each row of `orders`, which lists the blocks."""
    assert X.flags.c_contiguous  # or a copy would be improved
    _check_shapes(X, cross, tables)
    _sweep(X.reshape(-1), cross.reshape(-1), *tables, *blank_tiles(X, 2))


@kernel
def _sweep(
    flat: Array,
    flat_cross: Array,
    spans: Array,
    couplings: Array,
    quotients: Array,
    orders: Array,
    tile: Array,
    cross_tile: Array,
) -> None:
    r, lanes = couplings.shape[1], width(zeros(flat, TILE_REGISTERS))
    m = len(flat) // r
    for start in range(0, m, lanes):
        rows = min(lanes, m - start)
        transpose(flat_cross[start * r :], r, cross_tile, lanes, rows, r)
        transpose(flat[start * r :], r, tile, lanes, rows, r)
        for turn in range(len(orders)):
            _sweep_tile(tile, cross_tile, spans, couplings, quotients, orders, turn)
        transpose(tile, lanes, flat[start * r :], r, r, rows)


def sweep_until_settled(
    cross: Array, tables: tuple[Array, ...], tolerance: float
) -> tuple[Array, Array]:
    """Sweep each row from zero until it moves by under `tolerance` times its largest entry.

    A row gets at most as many sweeps as there are `orders`. Return X, and which rows did settle.
    """
    X, settled = np.empty_like(cross), np.empty(len(cross), bool)
    _check_shapes(X, cross, tables)
    space = *blank_tiles(X, 4), *np.zeros((2, tile_rows(X)), np.intp)
    _settle(X, cross, tables, tolerance, settled, space)
    return X, settled


@kernel
def _settle(
    X: Array, cross: Array, tables: Any, tolerance: float, settled: Array, space: Any
) -> None:
    """A lane whose row is done takes the next row at once. So no row waits for a slow neighbour."""
    (m, r), (spans, couplings, quotients, orders) = X.shape, tables
    like = zeros(X, TILE_REGISTERS)
    lanes = width(like)
    tile, cross_tile, before, excess, row_of, age = space  # age 0: an idle lane
    started = finished = turn = 0
    while finished < m:
        for lane in range(lanes):
            if age[lane] == 0 and started < m:
                for j in range(r):
                    cross_tile[j * lanes + lane] = cross[started, j]
                    tile[j * lanes + lane] = before[j * lanes + lane] = 0
                row_of[lane], age[lane] = started, 1
                started += 1
        _sweep_tile(tile, cross_tile, spans, couplings, quotients, orders, turn % len(orders))
        turn += 1
        moved = largest = like
        for j in range(r):
            new, old = load(like, tile, j * lanes), load(like, before, j * lanes)
            moved = maximum(moved, maximum(new - old, old - new))
            largest = maximum(largest, new)
            store(new, before, j * lanes)
        store(moved - tolerance * largest, excess, 0)
        for lane in range(lanes):
            if age[lane] == 0:
                continue
            if excess[lane] > 0 and age[lane] < len(orders):
                age[lane] += 1
                continue
            for j in range(r):
                X[row_of[lane], j] = tile[j * lanes + lane]
            settled[row_of[lane]] = excess[lane] <= 0
            age[lane] = 0
            finished += 1
