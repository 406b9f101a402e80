"""The best row of W for a fixed H, under any beta divergence and weights, by Newton's method.

Each step solves a nonnegative quadratic problem exactly, over the components that are in use or
would help. A row's columns of H are copied side by side, so that every sum runs along memory; but
only for those components, which at a high rank are few. All of it is in float64.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.pivoting import pivot_row, pivoting_space
from dnmf._kernels.simd import lane_sum, load, load_within, prefetch, store, width, zeros
from dnmf._types import Array

_RIDGE = 1e-11
_PADDING = 32  # the lanes of the widest vector here


@helper
def _dot(x: Array, y: Array, offset: int, count: int) -> float:
    """With y from an offset on. Both are read beyond the count, where x must hold zeros."""
    total = like = zeros(x, 2)
    for p in range(0, count, width(like)):
        total += load(like, x, p) * load(like, y, offset + p)
    return lane_sum(total)


@helper
def _lay(part: Any, k: int) -> None:
    """Make sure that T has this component. `part` is of H, at the columns of a row's entries."""
    Ht, columns, count, T, is_laid = part
    if not is_laid[k]:
        for p in range(np.uintp(count)):
            T[k, p] = Ht[np.uintp(columns[p]), k]
        is_laid[k] = True


@helper
def _combine(x: Array, part: Any, out: Array) -> None:
    """xᵀT"""
    count, T = np.uintp(part[2]), part[3]
    for p in range(count):
        out[p] = 0
    for k in range(len(x)):
        if x[k] != 0:
            _lay(part, k)
            value = x[k]
            for p in range(count):
                out[p] += value * T[k, p]


@helper
def _project(x: Array, part: Any, out: Array) -> None:
    """Tx. Where most of T is not laid, it comes from the rows of Hᵀ."""
    Ht, columns, count, T, is_laid = part
    like, r, laid = zeros(out, 4), Ht.shape[1], 0
    for k in range(r):
        laid += is_laid[k]
    if r - laid <= width(like) // 2:
        for k in range(r):
            _lay(part, k)
            out[k] = _dot(x, T, k * T.shape[1], count)
        return
    for k in range(0, r, width(like)):
        total = like
        for p in range(np.uintp(count)):
            total += x[p] * load_within(like, Ht, columns[p] * r + k)
        store(total, out, k)


@inlined
def _power(x: float, exponent: float) -> float:
    """The general power takes ten times as long as these."""
    if exponent == 0 or exponent == -2:
        return 1.0 if exponent == 0 else 1 / (x * x)
    if exponent == -0.5 or exponent == -1.5:
        return 1 / (np.sqrt(x) * (1.0 if exponent == -0.5 else x))
    return x**exponent


@helper
def _derivatives(row: Any, y: Array, change: Array, t: float, slope: Array, curve: Array) -> None:
    """Of each entry's divergence, at y + t × change. With β = 1, its linear part is left out."""
    a, weights, count, beta, floor = row
    if beta == 1:
        for p in range(np.uintp(count)):
            at = y[p] + t * change[p]
            inverse = 1 / (at if at > floor else floor)
            slope[p] = -weights[p] * a[p] * inverse
            curve[p] = -slope[p] * inverse
        return
    for p in range(np.uintp(count)):
        at = max(y[p] + t * change[p], floor)
        scale = weights[p] * _power(at, beta - 2)
        slope[p] = scale * (at - a[p])
        # Where the divergence is not convex, a part of its expected curvature stands in.
        curve[p] = scale * max(beta - 1 - (beta - 2) * a[p] / at, 0.1)


@helper
def _direction(x: Array, gradient: Array, part: Any, l2: float, space: Any) -> None:
    curve, scaled, direction, small, free, gram, pivoting = space
    count, T, lengths, size = part[2], part[3], small[3], 0
    stride = T.shape[1]
    for k in range(len(x)):
        direction[k] = -x[k]
        if x[k] > 0 or gradient[k] < 0:
            _lay(part, k)
            own = l2
            for p in range(np.uintp(count)):
                own += curve[p] * T[k, p] * T[k, p]
            if gradient[k] < x[k] * own:  # else even a step by itself would take it to zero
                free[size], lengths[size] = k, 1 / np.sqrt(own)
                size += 1
    c, z = small[4, :size], small[5, :size]
    for i in range(size):
        k = np.uintp(free[i])
        for p in range(np.uintp(count)):
            scaled[p] = curve[p] * T[k, p]
        for j in range(i):
            dot = _dot(scaled, T, free[j] * stride, count)
            gram[i, j] = gram[j, i] = dot * lengths[i] * lengths[j]
        gram[i, i], z[i] = 1 + _RIDGE, x[k] / lengths[i]
    for i in range(size):
        total = -gradient[free[i]] * lengths[i]
        for j in range(size):
            total += gram[i, j] * z[j]
        c[i] = total
    pivot_row(gram, c, z, pivoting)
    for i in range(size):
        direction[free[i]] += z[i] * lengths[i]


@kernel
def solve_rows(csr: Any, Ht: Array, H_sums: Array, rule: Any, W: Array, fitted: Array) -> None:
    """Take each row of W to its optimum, and leave WH at the stored entries in `fitted`.

    csr   indptr, indices (of one row if dense), values, weights (none if unweighted)
    rule  β, l1, l2, the share of a row's loss below which a gain ends the search, the most steps
    """
    (indptr, indices, values, all_weights), (beta, l1, l2, tolerance, steps) = csr, rule
    r, longest, is_sparse = W.shape[1], 1, len(indices) == len(values)
    for i in range(len(W)):
        longest = max(longest, indptr[i + 1] - indptr[i])
    stride = (longest + _PADDING) // 16 * 16 + 8  # an odd number of cache lines
    T, lines, small = np.zeros((r, stride)), np.zeros((5, stride)), np.zeros((6, r + _PADDING))
    weights, change, slope, curve, scaled = lines[0], lines[1], lines[2], lines[3], lines[4]
    gradient, linear, direction = small[0], small[1], small[2, :r]
    is_laid, free = np.zeros(r, np.intp), np.zeros(r, np.intp)
    space = curve, scaled, direction, small, free, np.zeros((r, r)), pivoting_space(r)
    for i in range(len(W)):
        start, count, x = indptr[i], indptr[i + 1] - indptr[i], W[i]
        a, y = values[start : start + count], fitted[start : start + count]
        part = Ht, indices[start if is_sparse else 0 :], count, T, is_laid
        largest, least, smallest = 0.0, np.inf, np.inf
        for p in range(np.uintp(count)):
            weights[p] = all_weights[np.uintp(start) + p] if len(all_weights) else 1.0
            largest, weighed = max(largest, a[p]), weights[p] * a[p]
            least = a[p] if 0 < a[p] < least else least
            smallest = weighed if 0 < weighed < smallest else smallest
        for p in range(count, count + _PADDING // 2):
            weights[p] = slope[p] = scaled[p] = 0
        for p in range(count + _PADDING // 2):  # so that no row's overflow can reach the next
            change[p] = 0
        if is_sparse:
            for k in range(r):
                is_laid[k] = False
            for p in range(count):
                for k in range(0, r, width(zeros(Ht, 1))):
                    prefetch(zeros(Ht, 1), Ht, indices[start + p] * r + k)
        if beta == 1 and len(all_weights):
            _project(weights, part, linear)
        for k in range(r):
            linear[k] = l1 + (0.0 if beta != 1 else linear[k] if len(all_weights) else H_sums[k])
            # After multiplicative steps, this is about the part of the row that k explains.
            is_idle = beta == 1 and steps > 1 and x[k] * (linear[k] + l2 * x[k]) * 2 * r < smallest
            x[k] = 0 if is_idle or largest == 0 else x[k]
        # Below β = 1 a small entry counts as much as a large one, so the floor must lie under it.
        row = a, weights, count, beta, 1e-14 * (min(least, largest) if beta < 1 else largest)
        _combine(x, part, y)
        _derivatives(row, y, change, 0.0, slope, curve)  # later, each line search leaves them
        for _ in range(steps if largest else 0):
            _project(slope, part, gradient)
            scale, gain, t = 0.0, 0.0, 1.0
            for k in range(r):
                gradient[k] += linear[k] + l2 * x[k]
                scale += linear[k] * x[k]
            for p in range(np.uintp(count)):
                scale += curve[p] * y[p] * y[p]
            _direction(x, gradient, part, l2, space)
            _combine(direction, part, change)
            for k in range(r):
                gain -= gradient[k] * direction[k]
            if not gain > 0:
                break
            while t > 1e-12:  # until the slope at the step's end is not far uphill
                _derivatives(row, y, change, t, slope, curve)
                end = _dot(slope, change, np.intp(0), count)
                for k in range(r):
                    end += direction[k] * (linear[k] + l2 * (x[k] + t * direction[k]))
                if end <= 0.3 * gain or gain <= tolerance * scale:
                    break
                t *= max(gain / (gain + end), 0.6 if t == 1 else 0.3)
            for k in range(r):
                x[k] = max(x[k] + t * direction[k], 0.0)
            _combine(x, part, y)
            if gain <= tolerance * scale:
                break
