"""Exact nonnegative least squares, row by row, by block principal pivoting.

After Kim and Park, "Fast nonnegative matrix factorization: an active-set-like method and
comparisons". Where exchanging all wrong variables at once stops helping, they go on one at a
time by index, which takes thousands of steps on a nearly singular Gram matrix. Here such a row
goes to Lawson and Hanson's active-set method, which descends at every step.

The work is in float64, on a positive definite Gram matrix with a unit diagonal. `order[:count]`
lists the free variables; the first `valid` columns of their Cholesky factor are up to date.
"""

from typing import Any

import numpy as np

from dnmf._kernels.jit import allocator, helper, kernel
from dnmf._kernels.simd import REGISTER_BYTES, load, store, width, zeros
from dnmf._types import Array

_CHANCES = 3  # full exchanges in a row that may fail to leave fewer wrong variables
_REGISTERS = 4


@helper
def _factorize(gram: Array, order: Array, count: int, valid: int, upper: Array) -> None:
    """Extend U with UᵀU = gram[free, free]. U's diagonal is stored inverted."""
    like, stride = zeros(upper, _REGISTERS), upper.shape[1]
    for i in range(count):
        source, first = gram[order[i]], max(i, valid)
        for j in range(first, count):
            upper[i, j] = source[np.uintp(order[j])]
        for j in range(first, count, width(like)):
            rest = load(like, upper, i * stride + j)
            for k in range(i):
                rest -= upper[k, i] * load(like, upper, k * stride + j)
            store(rest, upper, i * stride + j)
        if i >= valid:
            upper[i, i] = 1 / np.sqrt(max(upper[i, i], 1e-15))
        scale = upper[i, i]
        for j in range(np.uintp(max(i + 1, valid)), np.uintp(count)):
            upper[i, j] *= scale


@helper
def _solve_free(
    gram: Array, c: Array, order: Array, count: int, valid: int, upper: Array, y: Array
) -> None:
    _factorize(gram, order, count, valid, upper)
    for i in range(count):
        y[i] = c[order[i]]
    for i in range(count):
        y[i] = value = y[i] * upper[i, i]
        for j in range(np.uintp(i + 1), np.uintp(count)):
            y[j] -= value * upper[i, j]
    for i in range(count - 1, -1, -1):
        rest = y[i]
        for j in range(np.uintp(i + 1), np.uintp(count)):
            rest -= upper[i, j] * y[j]
        y[i] = rest * upper[i, i]


@helper
def _accept(
    gram: Array, c: Array, order: Array, count: int, y: Array, x: Array, gradient: Array
) -> None:
    """Spread y into x, and put x's gradient beside it, with zeros for the free variables."""
    for j in range(len(c)):
        gradient[j], x[j] = -c[j], 0.0
    for i in range(count):
        value, source = y[i], gram[order[i]]
        x[order[i]] = value
        for j in range(len(c)):
            gradient[j] += value * source[j]
    for i in range(count):
        gradient[order[i]] = 0


@helper
def _exchange(gram: Array, c: Array, x: Array, slack: float, space: Any) -> bool:
    """Pivot from x's present support. Return whether x is now the optimum."""
    r, (upper, order, y, gradient) = len(c), space
    count = valid = np.intp(0)
    for j in range(r):
        if x[j] > 0:  # large entries first: they seldom leave, so their part of U is reused
            at = count
            while at > 0 and x[order[at - 1]] < x[j]:
                order[at] = order[at - 1]
                at -= 1
            order[at] = j
            count += 1
    fewest, chances = r + 1, _CHANCES
    while chances >= 0:
        _solve_free(gram, c, order, count, valid, upper, y)
        _accept(gram, c, order, count, y, x, gradient)
        valid, kept = count, 0
        for i in range(count):
            if y[i] < 0:
                valid = min(valid, i)
            else:
                order[kept] = order[i]
                kept += 1
        wrong, count = count - kept, kept
        for j in range(r):
            if gradient[j] < -slack:
                order[count] = j
                count, wrong = count + 1, wrong + 1
        if wrong == 0:
            return True
        chances = _CHANCES if wrong < fewest else chances - 1
        fewest = min(fewest, wrong)
    return False


@helper
def _descend(gram: Array, c: Array, x: Array, slack: float, space: Any) -> None:
    """Lawson and Hanson's method from zero: free the steepest variable, and stay feasible."""
    r, (upper, order, y, gradient) = len(c), space
    count = np.intp(0)
    for _ in range(10 * r):  # round-off could otherwise make it cycle
        _accept(gram, c, order, count, y, x, gradient)
        steepest = 0
        for j in range(r):
            if gradient[j] < gradient[steepest]:
                steepest = j
        if gradient[steepest] >= -slack:
            return
        order[count], valid, count = steepest, count, count + 1
        while count:
            _solve_free(gram, c, order, count, valid, upper, y)
            step, blocking = 1.0, -1
            for i in range(count):
                if y[i] < 0 and x[order[i]] < step * (x[order[i]] - y[i]):
                    step, blocking = x[order[i]] / (x[order[i]] - y[i]), i
            if blocking < 0:
                break
            for i in range(count):
                x[order[i]] = max(x[order[i]] + step * (y[i] - x[order[i]]), 0.0)
            valid, count = blocking, count - 1
            for i in range(blocking, count):
                order[i] = order[i + 1]


@allocator
def pivoting_space(r: int) -> Any:
    """For problems of up to this size: the Cholesky factor, `order`, y and the gradient."""
    upper = np.zeros((r, r + _REGISTERS * REGISTER_BYTES // 8))
    return upper, np.zeros(r, np.intp), np.zeros(r), np.zeros(r)


@helper
def pivot_row(gram: Array, c: Array, x: Array, space: Any) -> None:
    """Replace x by the minimum of ½ xᵀ gram x − cᵀx over x ≥ 0. `gram` may be larger than c."""
    slack = 0.0
    for j in range(len(c)):
        slack = max(slack, 1e-13 * abs(c[j]))
    if not _exchange(gram, c, x, slack, space):
        _descend(gram, c, x, slack, space)
    for j in range(len(c)):
        x[j] = max(x[j], 0.0)


@kernel
def pivot(X: Array, cross: Array, gram: Array, ridge: float) -> None:
    """Replace each row of X by its optimum.

    `gram` has `ridge` added to its diagonal, and the ridge pulls toward the present row, not
    toward zero. That makes a singular problem definite without biasing a solved one.
    """
    r = X.shape[1]
    c, space = np.zeros(r), pivoting_space(r)
    for i in range(len(X)):
        for j in range(r):
            c[j] = cross[i, j] + ridge * X[i, j]
        pivot_row(gram, c, X[i], space)
