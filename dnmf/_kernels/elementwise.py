"""Loops that NumPy would run in several trips through memory."""

import numpy as np

from dnmf._kernels.jit import inlined, kernel
from dnmf._types import Array


@kernel
def extrapolate(new: Array, old: Array, beta: float) -> None:
    """old ← [new + β (new − old)]₊"""
    step, zero = new.dtype.type(beta), new.dtype.type(0)
    ahead, behind = new.reshape(new.size), old.reshape(new.size)
    for i in range(new.size):
        value = ahead[i] + step * (ahead[i] - behind[i])
        behind[i] = value if value > zero else zero


@inlined
def beyond(new: float, old: float, beta: float) -> float:
    """About new × (new / old)^β, which stays positive. No step goes more than twice as far."""
    change = new - old
    if change > 0:
        return new + beta * new * min(change / old, new / new)
    return new * new / (new - beta * change) if new > 0 else new


@kernel
def extrapolate_by_ratio(new: Array, old: Array, beta: float) -> None:
    """old ← new, and new ← a point beyond it."""
    ahead, behind, step = new.reshape(new.size), old.reshape(new.size), new.dtype.type(beta)
    for i in range(new.size):
        ahead[i], behind[i] = beyond(ahead[i], behind[i], step), ahead[i]


@kernel
def keep_largest(X: Array) -> None:
    """Zero all but the largest entry of each row of a nonnegative X."""
    for i in range(X.shape[0]):
        largest = X[i, 0]
        for j in range(X.shape[1]):
            largest = max(largest, X[i, j])
        for j in range(X.shape[1]):
            if X[i, j] < largest:
                X[i, j] = 0


@kernel
def column_sums(X: Array) -> Array:
    """Summed in float64."""
    totals = np.zeros(X.shape[1])
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            totals[j] += X[i, j]
    return totals


@kernel
def column_squares(X: Array) -> Array:
    """Summed in float64."""
    totals = np.zeros(X.shape[1])
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            totals[j] += np.float64(X[i, j]) * X[i, j]
    return totals


@kernel
def inner(X: Array, Y: Array) -> float:
    """⟨X, Y⟩, summed in float64."""
    left, right, total = X.reshape(X.size), Y.reshape(X.size), 0.0
    for i in range(X.size):
        total += np.float64(left[i]) * right[i]
    return total
