"""Multiplicative updates, one row at a time.

With a sparse matrix, a row of W takes all of its steps while its entries' rows of Hᵀ are still
in the first-level cache. Hᵀ is stored in strips, as in `sparse`.

The gradient of a beta divergence is split into two nonnegative parts, as `loss − gain`. This `loss`
is not the objective. A step multiplies by (gain / loss)^power.
Without weights this is the KL loss, whose unstored zeros count through the sums of H's rows.
"""

from typing import Any

import numpy as np

from dnmf._kernels.elementwise import beyond
from dnmf._kernels.jit import helper, inlined, kernel
from dnmf._kernels.simd import lane_sum, load, store, width, zeros
from dnmf._kernels.sparse import registers_of
from dnmf._types import Array

_LARGER, _SEED = 30, 1e-3


@inlined
def _step(x: Array, ratio: Array, sizes: Array, reach: Array, power: float, least: float) -> None:
    """x ← x × ratio^power. A small entry that would rise gains as if it were larger.

    Else an entry at zero would stay there, and one near zero would take many passes to return.
    Small is below `reach` times the row's fitted total, which is x · sizes. Its optimum may be as
    small, so it counts as only so many times larger, beyond a seed.
    """
    kind, total = x.dtype.type, x.dtype.type(0)
    for k in range(len(x)):
        total += x[k] * sizes[k]
    if power != 1:
        for k in range(len(x)):
            ratio[k] **= kind(power)
    for k in range(len(x)):
        rise, product = min(ratio[k] - kind(1), kind(1)), x[k] * ratio[k]
        small = total * reach[k]
        new = x[k] + rise * min(small, kind(_LARGER) * x[k] + kind(_SEED) * small)
        new = new if rise > 0 and new > product else product
        x[k] = new if new > kind(least) else kind(0)  # subnormal products are very slow


@kernel
def rescale_rows(X: Array, gain: Array, loss: Array, scales: Any, rule: Any) -> float:
    """A step on each row of X. Return the fall in the objective that the gradient promises.

    loss    may be one row that stands for all
    scales  `sizes` and `reach` for `_step`, and 1 for each component that may move, else 0
    rule    the power, l1, l2
    """
    (sizes, reach, free), (power, l1, l2) = scales, rule
    kind, r, info, fall = X.dtype.type, X.shape[1], np.finfo(X.dtype), 0.0
    ratio, slope, before = np.empty(r, X.dtype), np.empty(r, X.dtype), np.empty(r, X.dtype)
    for i in range(len(X)):
        x, up, down = X[i], gain[i], loss[min(i, len(loss) - 1)]
        for k in range(r):
            below = down[k] + kind(l1) + kind(l2) * x[k]
            ratio[k] = min(up[k] / max(below, info.tiny), info.max) if free[k] else kind(1)
            slope[k], before[k] = up[k] - below, x[k]
        _step(x, ratio, sizes, reach, power, info.tiny**0.75)
        for k in range(r):
            fall += np.float64(slope[k]) * (x[k] - before[k])
    return fall / 2


@inlined
def _fit(like: Any, columns: Array, w: Array, H: Array, fitted: Array) -> None:
    lanes = width(like)
    for strip in range(len(H)):
        loadings, first = load(like, w, strip * lanes), strip * H.shape[1] * lanes
        for p in range(np.uintp(len(columns))):
            dot = lane_sum(loadings * load(like, H, first + columns[p] * lanes))
            fitted[p] = fitted[p] + dot if strip else dot


@inlined
def _gather(like: Any, columns: Array, factors: Array, H: Array, out: Array) -> None:
    lanes = width(like)
    for strip in range(len(H)):
        even, odd, first = like, like, strip * H.shape[1] * lanes  # two chains of additions
        for p in range(np.uintp(1), np.uintp(len(columns)), np.uintp(2)):
            before = p - np.uintp(1)
            even += factors[before] * load(like, H, first + columns[before] * lanes)
            odd += factors[p] * load(like, H, first + columns[p] * lanes)
        if len(columns) % 2:
            even += factors[len(columns) - 1] * load(like, H, first + columns[-1] * lanes)
        store(even + odd, out, strip * lanes)


@helper
def _factors(
    a: Array, weights: Array, fitted: Array, beta: float, floor: float, gain: Array, loss: Array
) -> None:
    """Each entry's share of the gradient: weight × a × fitted^(β−2), and weight × fitted^(β−1)."""
    least, one = a.dtype.type(floor), a.dtype.type(1)
    if len(weights) == 0:
        for p in range(len(a)):
            gain[p] = a[p] / (fitted[p] if fitted[p] > least else least)
    elif beta == 2:
        for p in range(len(a)):
            gain[p], loss[p] = weights[p] * a[p], weights[p] * fitted[p]
    else:
        for p in range(len(a)):
            y = fitted[p] if fitted[p] > least else least
            loss[p] = weights[p] * (one if beta == 1 else one / y if beta == 0 else y ** (beta - 1))
            gain[p] = loss[p] * (a[p] / y)


def update_rows(csr: Any, factors: Any, rule: Any, fitted: Array) -> None:
    """Update W in place, and extrapolate it away from `last` unless that is empty.

    csr      indptr, indices, values, weights
    factors  W, last, Hᵀ in strips, the sums of H's rows, `reach`
    rule     β, the power, the least that WH counts as, l1, l2, the steps, the momentum
    fitted   is left holding WH at the stored entries
    """
    W, last, H, H_sums, reach = factors
    padded = np.zeros(len(H) * H.shape[2], W.dtype)
    padded[: W.shape[1]] = H_sums
    _update_rows(registers_of(W, H), csr, (W, last, H, padded, reach), rule, fitted)


@kernel
def _update_rows(registers: Any, csr: Any, factors: Any, rule: Any, fitted: Array) -> None:
    like = zeros(fitted, registers)
    (indptr, indices, values, weights), (W, last, H, H_sums, reach) = csr, factors
    beta, power, floor, l1, l2, steps, momentum = rule
    r, kind, longest = W.shape[1], W.dtype.type, 0
    for row in range(len(W)):
        longest = max(longest, indptr[row + 1] - indptr[row])
    up, down = np.empty(longest, W.dtype), np.empty(longest, W.dtype)
    w, gain, loss = np.zeros((3, len(H) * width(like)), W.dtype)[0], H_sums.copy(), H_sums.copy()
    tiny, vanishing = np.finfo(W.dtype).tiny, np.finfo(W.dtype).tiny ** 0.4
    for row in range(len(W)):
        stored = slice(indptr[row], indptr[row + 1])
        columns, a, own, y = indices[stored], values[stored], weights[stored], fitted[stored]
        for k in range(r):
            w[k] = W[row, k]
        for _ in range(steps):
            _fit(like, columns, w, H, y)
            _factors(a, own, y, beta, floor, up, down)
            _gather(like, columns, up, H, gain)
            if len(weights):
                _gather(like, columns, down, H, loss)
            for k in range(r):
                gain[k] /= max(loss[k] + kind(l1) + kind(l2) * w[k], tiny)
            _step(w[:r], gain, H_sums, reach, power, vanishing)
        if len(last):
            for k in range(r):
                w[k], last[row, k] = beyond(w[k], last[row, k], kind(momentum)), w[k]
        for k in range(r):
            W[row, k] = w[k]
        _fit(like, columns, w, H, y)
