"""The numba options, set in one place."""

from collections.abc import Callable
from typing import Any

import numba

Kernel = Callable[..., Any]

# No `parallel=True` anywhere: callers bring their own threads, under which numba's default
# threading layer aborts. The fast-math flags still let the input checks see NaN and infinity.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
}
_kernels: list[Any] = []


def kernel(function: Kernel) -> Kernel:
    """Compile a function that Python calls, and cache it on disk where there is a place."""
    try:
        _kernels.append(numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # a read-only install with no home folder
        _kernels.append(numba.njit(**_OPTIONS)(function))
    return _kernels[-1]


def is_warm() -> bool:
    """Whether a kernel has run in this process, so that the compiler is in its memory."""
    return any(each.signatures for each in _kernels)


def helper(function: Kernel) -> Kernel:
    """Compile a function that only kernels call. It is cached as a part of them."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Kernel) -> Kernel:
    """Compile a helper that takes or returns vectors, which must stay in registers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)
