"""The best row of W for a fixed H, under any beta divergence and weights, by Newton's method.

Each step solves a nonnegative quadratic problem exactly, over the components that are in use or
would help. A row's columns of H are first copied side by side, so that every sum runs along memory.
All of it is in float64.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.pivoting import factor_space, pivot_row
from dnmf._types import Array

_RIDGE = 1e-11


@helper
def _dot(x: Array, y: Array, count: int) -> float:
    total = 0.0
    for p in range(np.uintp(count)):
        total += x[p] * y[p]
    return total


@helper
def _combine(x: Array, T: Array, count: int, out: Array) -> None:
    for p in range(np.uintp(count)):
        out[p] = 0
    for k in range(len(x)):
        if x[k] != 0:
            value, source = x[k], T[k]
            for p in range(np.uintp(count)):
                out[p] += value * source[p]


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
def _direction(x: Array, gradient: Array, T: Array, count: int, l2: float, space: Any) -> None:
    curve, scaled, direction, lengths, free, upper = space
    size = 0
    for k in range(len(x)):
        direction[k] = -x[k]
        if x[k] > 0 or gradient[k] < 0:
            own, source = l2, T[k]
            for p in range(np.uintp(count)):
                own += curve[p] * source[p] * source[p]
            if gradient[k] < x[k] * own:  # else even a step by itself would take it to zero
                free[size], lengths[size] = k, np.sqrt(own)
                size += 1
    gram, c, z = np.empty((size, size)), np.empty(size), np.empty(size)
    for i in range(size):
        source = T[free[i]]
        for p in range(np.uintp(count)):
            scaled[p] = curve[p] * source[p]
        for j in range(i):
            gram[i, j] = gram[j, i] = _dot(scaled, T[free[j]], count) / (lengths[i] * lengths[j])
        gram[i, i], z[i] = 1 + _RIDGE, x[free[i]] * lengths[i]
    for i in range(size):
        c[i] = _dot(gram[i], z, size) - gradient[free[i]] / lengths[i]
    pivot_row(gram, c, z, upper)
    for i in range(size):
        direction[free[i]] += z[i] / lengths[i]


@kernel
def solve_rows(csr: Any, Ht: Array, H_sums: Array, rule: Any, W: Array, fitted: Array) -> None:
    """Take each row of W to its optimum, and leave WH at the stored entries in `fitted`.

    csr   indptr, indices (none if dense), values, weights (none if unweighted)
    rule  β, l1, l2, the share of a row's loss below which a gain ends the search, the most steps
    """
    (indptr, indices, values, all_weights), (beta, l1, l2, tolerance, steps) = csr, rule
    r, longest = W.shape[1], 1
    for i in range(len(W)):
        longest = max(longest, indptr[i + 1] - indptr[i])
    T, lines, small = np.empty((r, longest | 8)), np.zeros((5, longest)), np.empty((4, r))
    ones, change, slope, curve = lines[0], lines[1], lines[2], lines[3]
    gradient, linear, direction = small[0], small[1], small[2]
    space = curve, lines[4], direction, small[3], np.empty(r, np.intp), factor_space(r)
    for p in range(longest):
        ones[p] = 1
    for i in range(len(W)):
        start, count, x = indptr[i], indptr[i + 1] - indptr[i], W[i]
        a, y = values[start : start + count], fitted[start : start + count]
        weights = all_weights[start : start + count] if len(all_weights) else ones[:count]
        for p in range(count if len(indices) or i == 0 else 0):
            source = Ht[indices[start + p] if len(indices) else p]
            for k in range(r):
                T[k, p] = source[k]
        for k in range(r):
            sums = _dot(weights, T[k], count) if beta == 1 and len(all_weights) else H_sums[k]
            linear[k] = l1 + (sums if beta == 1 else 0.0)
        largest = 0.0
        for p in range(count):
            largest = max(largest, a[p])
        row = a, weights, count, beta, 1e-14 * largest
        if largest == 0:
            x[:] = 0
        _combine(x, T, count, y)
        _derivatives(row, y, change, 0.0, slope, curve)  # later, each line search leaves them
        for _ in range(steps if largest else 0):
            for k in range(r):
                gradient[k] = _dot(slope, T[k], count) + linear[k] + l2 * x[k]
            scale = _dot(linear, x, r)
            for p in range(np.uintp(count)):
                scale += curve[p] * y[p] * y[p]
            _direction(x, gradient, T, count, l2, space)
            _combine(direction, T, count, change)
            gain, t = -_dot(gradient, direction, r), 1.0
            if not gain > 0:
                break
            while t > 1e-12:  # until the slope at the step's end is not far uphill
                _derivatives(row, y, change, t, slope, curve)
                end = _dot(slope, change, count)
                for k in range(r):
                    end += direction[k] * (linear[k] + l2 * (x[k] + t * direction[k]))
                if end <= 0.3 * gain or gain <= tolerance * scale:
                    break
                t *= max(gain / (gain + end), 0.6 if t == 1 else 0.3)
            for k in range(r):
                x[k] = max(x[k] + t * direction[k], 0.0)
            _combine(x, T, count, y)
            if gain <= tolerance * scale:
                break
