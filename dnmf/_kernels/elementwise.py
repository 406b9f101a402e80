"""Loops that NumPy would run in several trips through memory."""

import numpy as np

from dnmf._kernels.jit import inlined, kernel
from dnmf._kernels.workspace import frozen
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


def column_sums(X: Array) -> Array:
    """Summed in float64."""
    _add_columns(frozen(X, None), False, totals := np.zeros(X.shape[1]))
    return totals


def column_squares(X: Array) -> Array:
    """Summed in float64."""
    _add_columns(frozen(X, None), True, totals := np.zeros(X.shape[1]))
    return totals


@kernel
def _add_columns(X: Array, squared: bool, totals: Array) -> None:
    for i in range(X.shape[0]):
        for j in range(X.shape[1]):
            value = np.float64(X[i, j])
            totals[j] += value * value if squared else value


def inner(X: Array, Y: Array) -> float:
    """⟨X, Y⟩, summed in float64."""
    return _inner(frozen(X.reshape(-1), None), frozen(Y.reshape(-1), None))


@kernel
def _inner(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += np.float64(x[i]) * y[i]
    return total
