"""Coordinate descent where weights give each row a Gram matrix of its own.

Such a matrix is stored as its lower triangle, row after row.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.pivoting import pivot_row, pivoting_space
from dnmf._kernels.simd import load, load_within, positive, store, width, zeros
from dnmf._kernels.tiles import TILE_REGISTERS, new_tile, transpose
from dnmf._types import Array

_BATCH = 48  # entries whose rows of the factor are copied at once, to stay in the first-level cache


@inlined
def _row_start(k: int) -> int:
    return k * (k + 1) // 2


@kernel
def pair_products(X: Array, out: Array) -> None:
    """Each row's outer product with itself."""
    for i in range(len(X)):
        for k in range(X.shape[1]):
            for j in range(k + 1):
                out[i, _row_start(k) + j] = X[i, k] * X[i, j]


@helper
def _triangle(rows: Array, weighed: Array, count: int, r: int, out: Array) -> None:
    """Of weighedᵀ rows, four of its rows at a time."""
    like = zeros(out, 2)
    lanes, stride = width(like), rows.shape[1]
    for k in range(0, r, 4):
        # From the right, so that what spills into the next row is overwritten.
        for j in range(k // lanes * lanes, -1, -lanes):
            a = b = c = d = like
            for p in range(count):
                x = load(like, rows, p * stride + j)
                a += weighed[p, k] * x
                b += weighed[p, k + 1] * x
                c += weighed[p, k + 2] * x
                d += weighed[p, k + 3] * x
            store(a, out, _row_start(k) + j)
            store(b, out, _row_start(k + 1) + j)
            store(c, out, _row_start(k + 2) + j)
            store(d, out, _row_start(k + 3) + j)


@kernel
def add_own_grams(indptr: Array, indices: Array, weights: Array, factor: Array, out: Array) -> None:
    """For each row of a CSR matrix of weights, add Σ weight × ffᵀ over its rows f of the factor.

    A table of those products would be r / 2 times the factor's size, and so not stay in cache.
    """
    like, r, size = zeros(out, 2), factor.shape[1], out.shape[1]
    lanes = width(like)
    stride = -(-r // lanes) * lanes
    rows, weighed = np.empty((_BATCH, stride), out.dtype), np.empty((_BATCH, stride), out.dtype)
    part, total = np.empty(_row_start(stride + 1), out.dtype), np.zeros(size)
    for i in range(len(out)):
        end, own = indptr[i + 1], out[i]
        for start in range(indptr[i], end, _BATCH):
            count = min(_BATCH, end - start)
            for p in range(count):
                for j in range(0, r, lanes):
                    x = load_within(like, factor, indices[start + p] * r + j)
                    store(x, rows, p * stride + j)
                    store(weights[start + p] * x, weighed, p * stride + j)
            _triangle(rows, weighed, count, r, part)
            if end - indptr[i] <= _BATCH:
                for at in range(size):
                    own[at] += part[at]
            else:  # a long sum would drift in float32
                for at in range(size):
                    total[at] += part[at]
        if end - indptr[i] > _BATCH:
            for at in range(size):
                own[at] += total[at]
                total[at] = 0


@inlined
def _coupling(like: Any, G: Array, x: Array, k: int, last: int) -> Any:
    """Σ G[k, j] x[j] over j ≠ k below `last`, in each lane."""
    total, lanes = like, width(like)
    for j in range(k):
        total += load(like, G, (_row_start(k) + j) * lanes) * load(like, x, j * lanes)
    for j in range(k + 1, last):
        total += load(like, G, (_row_start(j) + k) * lanes) * load(like, x, j * lanes)
    return total


@kernel
def sweep_own_grams(X: Array, cross: Array, grams: Array, order: Array, rule: Any) -> float:
    """Improve X. Return Σ xᵀGx − 2 cᵀx, without the penalty and the pull.

    order  the columns to update, for all sweeps
    rule   l1, and each column's l2; then the pull's strengths, triangles and cross, as in `Terms`
    """
    (m, r), size, (l1, l2, strengths, triangles, pulled) = X.shape, grams.shape[1], rule
    like, least, total = zeros(X, TILE_REGISTERS), np.finfo(X.dtype).tiny, 0.0
    lanes, flat, springs = width(like), X.reshape(m * r), len(triangles)
    x, c, G = new_tile(X), new_tile(X), new_tile(grams)
    inverse, target, below = new_tile(X), new_tile(X), new_tile(X)
    P, extra, strength = new_tile(grams) if springs else G, new_tile(X), new_tile(strengths)
    for start in range(0, m, lanes):
        rows = min(lanes, m - start)
        transpose(flat[start * r :], r, x, lanes, rows, r)
        transpose(cross.reshape(m * r)[start * r :], r, c, lanes, rows, r)
        transpose(grams.reshape(m * size)[start * size :], size, G, lanes, rows, size)
        if springs:
            transpose(pulled.reshape(m * r)[start * r :], r, extra, lanes, rows, r)
            transpose(
                strengths.reshape(m * springs)[start * springs :],
                springs,
                strength,
                lanes,
                rows,
                springs,
            )
            for t in range(size):
                entry = load(like, G, t * lanes)
                for s in range(springs):
                    entry += triangles[s, t] * load(like, strength, s * lanes)
                store(entry, P, t * lanes)
        for k in range(r):
            diagonal, at = P[(_row_start(k) + k) * lanes :], np.uintp(k * lanes)
            for lane in range(np.uintp(lanes)):
                own = diagonal[lane] + l2[k]
                inverse[at + lane] = 1 / own if own > least else 0
                target[at + lane] = c[at + lane] + extra[at + lane] - l1
        for k in order:
            rest = load(like, target, k * lanes) - _coupling(like, P, x, k, r)
            store(positive(rest * load(like, inverse, k * lanes)), x, k * lanes)
        for k in range(r):
            store(_coupling(like, G, x, k, k), below, 0)
            diagonal, at = G[(_row_start(k) + k) * lanes :], np.uintp(k * lanes)
            for lane in range(np.uintp(rows)):
                value = np.float64(x[at + lane])
                total += value * (diagonal[lane] * value + 2.0 * below[lane] - 2.0 * c[at + lane])
        transpose(x, lanes, flat[start * r :], r, r, rows)
    return total


@kernel
def solve_own_grams(X: Array, cross: Array, grams: Array) -> None:
    """Fill X with each row's optimum. The Gram matrices are positive definite, and in float64."""
    r = X.shape[1]
    gram, c, scale, space = np.empty((r, r)), np.empty(r), np.empty(r), pivoting_space(r)
    for i in range(len(X)):
        for k in range(r):
            scale[k] = 1 / np.sqrt(grams[i, _row_start(k) + k])
            c[k], X[i, k] = cross[i, k] * scale[k], 1  # under a pull, few entries are zero
            for j in range(k + 1):
                gram[k, j] = gram[j, k] = grams[i, _row_start(k) + j] * scale[k] * scale[j]
        pivot_row(gram, c, X[i], space)
        for k in range(r):
            X[i, k] *= scale[k]


@kernel
def row_sums(indptr: Array, values: Array) -> Array:
    totals = np.empty(len(indptr) - 1)
    for i in range(len(totals)):
        total = 0.0
        for p in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            total += values[p]
        totals[i] = total
    return totals


@kernel
def centre(X: Array, counts: Array, mean: Array, Z: Array, counted: Array, bins: Array) -> None:
    """The rows z of `shrinkage.Scatter`, those times their counts, and its bins."""
    r, kind = X.shape[1], X.dtype.type
    for i in range(len(X)):
        count, is_seen = kind(counts[i]), kind(counts[i] > 0)
        for k in range(r):
            Z[i, k] = is_seen * (X[i, k] - mean[k])
            counted[i, k] = count * Z[i, k]
        Z[i, r], counted[i, r] = is_seen, count
        if is_seen:
            place = min(max(int(2 * np.log2(counts[i]) + len(bins) // 2), 0), len(bins) - 1)
            bins[place, 0] += 1
            bins[place, 1] += counts[i]
