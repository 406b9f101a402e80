"""Loops that NumPy would run in several trips through memory."""

import numpy as np

from dnmf._kernels.jit import kernel
from dnmf._types import Array


@kernel
def extrapolate(new: Array, old: Array, beta: float) -> None:
    """old ← [new + β (new − old)]₊"""
    step, zero = new.dtype.type(beta), new.dtype.type(0)
    ahead, behind = new.reshape(new.size), old.reshape(new.size)
    for i in range(new.size):
        value = ahead[i] + step * (ahead[i] - behind[i])
        behind[i] = value if value > zero else zero


@kernel
def inner(X: Array, Y: Array) -> float:
    """⟨X, Y⟩, summed in float64."""
    left, right, total = X.reshape(X.size), Y.reshape(X.size), 0.0
    for i in range(X.size):
        total += np.float64(left[i]) * right[i]
    return total
